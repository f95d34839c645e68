# shellcheck shell=bash
# Names that the scripts inside the build root share.

SERIES=${RAIF_KERNEL:-7.3}
KERNEL=/opt/kernel/$SERIES
DEBUG_KERNEL=$KERNEL/debug

progress() { printf '==> %s\n' "$*" >&2; }

apt_get() {
    DEBIAN_FRONTEND=noninteractive apt-get -qq -o APT::Sandbox::User=root -o DPkg::Lock::Timeout=600 "$@"
}

# usage: ensure_packages NAME...
ensure_packages() {
    local installed
    installed=$(dpkg-query --show --showformat '${db:Status-Status}\n' "$@" 2>/dev/null || true)
    [ "$(grep -cx installed <<<"$installed")" != $# ] || return 0
    progress "Updating the build root's packages"
    printf '#!/bin/sh\nexit 101\n' >/usr/sbin/policy-rc.d
    chmod +x /usr/sbin/policy-rc.d
    # An update gives up at once if another is running.
    (flock 7 && apt_get update && apt_get install --no-install-recommends "$@" >/dev/null) 7>/var/lib/apt/turn
}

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
