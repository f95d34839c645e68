# shellcheck shell=bash
# `make install` and `make uninstall`.

list_installed() { find /mnt/prefix /usr/src /usr/sbin/*mount.*raif ! -type d 2>/dev/null || true; }

prepare_install() {
    cover_with_copy /usr/sbin
    export PREFIX=/mnt/prefix
    make --silent utils
}

without_dkms() {
    local type
    prepare_install
    rm /usr/sbin/dkms
    assert_status 0 make --silent install
    # shellcheck disable=SC2154 # assert_status sets it.
    assert_contains "what it says" "$printed" 'through FUSE'
    assert_equal "the module's source" "$(ls /usr/src)" ''
    for type in fuse.raif fuseblk.raif; do
        assert_refused 'raifctl: /etc/passwd is not a directory' mount -t $type /absent /etc/passwd
    done
    assert_refused 'raifctl: ' /sbin/mount.raif /absent /absent -N /absent
    assert_refused 'raifctl: ' /sbin/umount.fuse.raif /absent
    grep '^\.SH.*FUSE' "$PREFIX/share/man/man5/raif.5"
    udevadm verify --no-style "$PREFIX/share/raif/90-raif-alert.rules"

    make --silent uninstall
    assert_equal "what is left" "$(list_installed)" ''
}

with_dkms() {
    prepare_install
    mock_kernel "$(uname -r)" '/^CONFIG_RUST/d'
    assert_skipped 'was built without Rust' 0 make --silent install
    make --silent uninstall
    assert_equal "what is left" "$(list_installed)$(dkms status)" ''
}

staged() {
    local before
    prepare_install
    before=$(list_installed)
    make --silent install DESTDIR=/mnt/stage PREFIX=/usr HELPER_DIR=/usr/bin
    assert_equal "the helper" "$(readlink /mnt/stage/usr/bin/mount.raif)" /usr/bin/raifctl
    test -x /mnt/stage/usr/src/raif-*/packaging/module/build-or-skip
    assert_equal "what is outside DESTDIR" "$(list_installed)$(dkms status)" "$before"
    make --silent uninstall DESTDIR=/mnt/stage PREFIX=/usr HELPER_DIR=/usr/bin
    assert_equal "what is left" "$(find /mnt/stage ! -type d)" ''
}

check "make install needs no DKMS, and mount finds the helpers" without_dkms
check "make install succeeds on a kernel that must go without the module" with_dkms
check "make install keeps to DESTDIR" staged
