# shellcheck shell=bash
# No kernel's package, nor RAIF's own, fails for want of the module.

VERSION=$(sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
FOLLOWS='volumes mount through FUSE'

# usage: mock_kernel RELEASE [SED_SCRIPT]
# Headers whose build makes a module at once. The script edits their configuration.
mock_kernel() {
    release=$1 headers=/usr/lib/modules/$1/build
    mkdir -p "$headers"/{include,rust,../kernel}
    touch "$headers"/{rust/libkernel.rmeta,../modules.{dep,order,builtin,builtin.modinfo}}
    printf 'CONFIG_%s\n' 64BIT=y RUST=y "RUSTC_VERSION_TEXT=\"$(rustc --version)\"" \
        "BINDGEN_VERSION_TEXT=\"$(bindgen --version)\"" | sed "${2:-}" >"$headers/.config"
    echo 'char info[] __attribute__((section(".modinfo"))) = "name=raif";' >"$headers/raif.c"
    # shellcheck disable=SC2016 # make expands it.
    printf 'modules:\n\t@echo "made with LLVM=$(LLVM)"\n\tcc -c raif.c -o $(M)/raif.ko\n' >"$headers/Makefile"
}

without_rust() { mock_kernel 6.12.0-mock '/^CONFIG_RUST/d'; }
too_old() { mock_kernel 7.1.9-mock; }
too_new() { mock_kernel 7.20.0-mock; }
narrow() { mock_kernel 7.3.0-mock /64BIT/d; }
other_compiler() { mock_kernel 7.3.0-mock 's/"rustc [0-9.]*/"rustc 1.2.3/'; }
without_source() { mock_kernel 7.3.0-mock && rm "$headers/rust/libkernel.rmeta"; }
compile_error() { mock_kernel 7.3.0-mock && echo '#error a changed interface' >>"$headers/raif.c"; }

# apt is asked for a version that it knows no address of.
download_fails() {
    without_source
    export DPKG_ADMINDIR=/mnt/dpkg
    mkdir $DPKG_ADMINDIR
    printf '%s\n' "Package: linux-headers-$release" 'Status: install ok installed' 'Version: 0mock' \
        'Architecture: all' 'Maintainer: none' 'Description: none' >$DPKG_ADMINDIR/status
}

damaged_source() { without_source && echo junk >/usr/src/linux-source-7.3.tar.xz; }

install_package() {
    make --silent install-dkms
    /usr/lib/dkms/common.postinst raif "$VERSION"
}

# usage: assert_skipped CAUSE STATUS COMMAND [ARGUMENT]...
assert_skipped() {
    local said status=0
    # DKMS leaves a sleep behind, which would hold a pipe open.
    : >/mnt/said
    "${@:3}" &>>/mnt/said || status=$?
    said=$(</mnt/said)
    assert_equal "the status of '${*:3}', after: $said," $status "$2"
    assert_contains "the output of '${*:3}'" "$said" "$1" "$FOLLOWS"
    assert_equal "DKMS's status" "$(dkms status raif)" "raif/$VERSION: added"
}

# usage: is_skipped MOCK CAUSE
is_skipped() {
    "$1"
    assert_skipped "$2" 0 install_package
    # The hooks of Debian's kernel and headers, and that of Fedora's kernel.
    assert_skipped "$2" 0 /etc/kernel/postinst.d/dkms "$release"
    assert_skipped "$2" 0 /etc/kernel/header_postinst.d/dkms "$release"
    assert_skipped "$2" 0 dkms kernel_postinst --kernelver "$release"
    # Arch's hook hides the standard output, and only warns of a status.
    assert_skipped "$2" 77 sh -c "dkms install --no-depmod raif/$VERSION -k $release >/dev/null"
}

other_kernels_get_it() {
    mock_kernel 7.2.0-mock
    compile_error
    mock_kernel 7.3.1-mock '1i CONFIG_CC_IS_CLANG=y'
    assert_contains "what comes through a pipe" "$(install_package 2>&1)" 'a changed interface' "$FOLLOWS"
    assert_equal "the kernels that have it" "$(dkms status raif | awk '/: installed$/ { print $2 }' | xargs)" \
        '7.2.0-mock, 7.3.1-mock,'
    grep 'made with LLVM=$' /var/lib/dkms/raif/*/7.2.0-mock/*/log/make.log
    grep 'made with LLVM=1' /var/lib/dkms/raif/*/7.3.1-mock/*/log/make.log
    grep 'a changed interface' /var/log/raif-build-7.3.0-mock.log

    mock_kernel 7.3.0-mock
    dkms autoinstall -k 7.3.0-mock
    modinfo -k 7.3.0-mock raif
    assert_absent /var/log/raif-build-7.3.0-mock.log
}

# What Arch's PKGBUILD keeps of a built tree. Of rust/, that is only the compiled crates.
lay_out_arch() {
    local tree
    mkdir -p "$1"/{arch/x86,kernel,rust}
    for tree in "$KERNEL"/{source,build}; do
        cp -a "$tree"/{include,scripts} "$1"
        cp -a "$tree/arch/x86/include" "$1/arch/x86"
    done
    (cd "$KERNEL/source" && find . -name 'Kconfig*' -exec cp --parents -t "$1" Makefile {kernel,arch/x86}/Makefile {} +)
    (cd "$KERNEL/build" && cp --parents -t "$1" .config Module.symvers rust/*.{rmeta,so} \
        tools/{objtool/objtool,bpf/resolve_btfids/resolve_btfids})
    find "$1" -name '*.o' -delete
}

# Fedora's kernel.spec also keeps every Makefile, drops the records of commands, and links to it all.
lay_out_fedora() {
    local tree=/usr/src/kernels/$release
    lay_out_arch "$tree"
    (cd "$KERNEL/source" && find . -name 'Makefile*' -type f -exec cp --parents -t "$tree" {} +)
    find "$tree" -name '*.cmd' -delete
    ln -s "$tree" "$1"
    ln -s build "${1%/*}/source"
}

builds_on() {
    release=$(<"$KERNEL/release")
    mkdir -p "/usr/lib/modules/$release/kernel"
    "lay_out_$1" "/usr/lib/modules/$release/build"
    install_package
    modinfo -F alias "/usr/lib/modules/$release/updates/dkms/raif.ko" | grep -x fs-raif
}

check "DKMS skips a kernel without Rust" is_skipped without_rust 'was built without Rust'
check "DKMS skips a series that is too old" is_skipped too_old 'and this is 7.1.9'
check "DKMS skips a series that is too new" is_skipped too_new 'and this is 7.20.0'
check "DKMS skips a 32-bit kernel" is_skipped narrow 'not a 64-bit kernel'
check "DKMS skips a kernel of another compiler" is_skipped other_compiler 'that built it: rustc 1.2.3'
check "DKMS skips a kernel without its source" is_skipped without_source 'Provide /usr/src/linux-source-7.3'
check "DKMS skips a kernel whose source cannot be downloaded" is_skipped download_fails 'linux-source-7.3=0mock'
check "DKMS skips a kernel whose source is damaged" is_skipped damaged_source 'tar: Error'
check "DKMS skips a kernel after a compile error" is_skipped compile_error 'a changed interface'
check "DKMS builds for the other kernels, and for that one later" other_kernels_get_it
check_if_full "DKMS builds the module on headers as Arch has them" builds_on arch
check_if_full "DKMS builds the module on headers as Fedora has them" builds_on fedora
