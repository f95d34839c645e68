# shellcheck shell=bash
# Names that the scripts inside the build root share.

SERIES=${RAIF_KERNEL:-7.3}
KERNEL=/opt/kernel/$SERIES
DEBUG_KERNEL=$KERNEL/debug

progress() { printf '==> %s\n' "$*" >&2; }

# Kbuild has no lock of its own. This one is held on descriptor 8.
lock_build() {
    mkdir -p /src/build
    exec 8>/src/build/lock
    flock 8
}

# usage: kbuild OUTPUT_DIRECTORY [MAKE_ARGUMENT]...
kbuild() {
    mkdir -p "$1"
    make --no-print-directory -j"$(nproc)" -C "$KERNEL/build" M=/src MO="$1" \
        KERNELRELEASE="$(<"$KERNEL/release")" "${@:2}" modules
}

# usage: kbuild_debug OUTPUT_DIRECTORY
kbuild_debug() {
    mkdir -p "$1"
    make --no-print-directory -j"$(nproc)" -C "$DEBUG_KERNEL/build" M=/src MO="$1" LLVM=1 modules
}
