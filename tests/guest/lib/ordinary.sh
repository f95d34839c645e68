# shellcheck shell=bash
# For cases that use the volume as any program would.

has_volume() { grep -q " $VOLUME " /proc/mounts; }

# Runs a case in a directory of its own, on a level 5 volume that the cases share.
in_directory() {
    has_volume || new_volume 5 'stripe-unit 16K'
    mkdir "$VOLUME/$1"
    cd "$VOLUME/$1" || return
    "$@"
}

# usage: check_in_directory NAME FUNCTION
check_in_directory() { check "$1" in_directory "$2"; }

# Runs a command, such as a remount, that needs the working directory out of the way.
from_outside() {
    local directory=$PWD
    cd /
    "$@"
    cd "$directory" || return
}

as_user() { setpriv --reuid 1000 --regid 1000 --clear-groups "$@"; }

# Runs the Python statements on standard input. `refused` checks that a call fails, and how.
in_python() {
    local preamble='
import errno, fcntl, mmap, os
def refused(code, call, *arguments):
    try:
        call(*arguments)
    except OSError as error:
        assert error.errno == code, error
    else:
        raise AssertionError(f"{call.__name__}{arguments} should have failed")
def equal(found, expected):
    assert found == expected, f"found {found!r:.200}, expected {expected!r:.200}"
'
    python3 -S -c "$preamble$(cat)"
}

# Makes a small tree with every kind of file and attribute, and names that exFAT and SMB refuse.
make_varied_tree() (
    mkdir "$1"
    cd "$1" || return
    cp -r /usr/include/linux/netfilter_ipv4 headers
    sample_bytes 1500001 >large
    echo lower >name
    echo upper >NAME
    echo odd >'what? a:b*.'
    echo bytes >$'\xff\xfe'
    : >empty
    xfs_io -f -c 'pwrite -q 3m 5000' -c 'truncate 5m' sparse
    ln large headers/link
    ln -s ../name headers/symlink
    mkfifo fifo
    mknod device c 1 3
    chown 1000:2000 name headers
    chmod 2750 headers
    setfattr -n user.colour -v blue name
    setfacl -m u:1000:rw NAME
    setfacl -m d:g:2000:rx headers
    setcap cap_net_raw+p large
)

# Compares bytes, kinds, modes, owners, times, hard links, ACLs and xattrs.
assert_same_tree() {
    local differences
    differences=$(rsync -aHAX --checksum --modify-window -1 --delete --dry-run --itemize-changes "$2/" "$1/")
    assert_same_lines "what rsync would change in $1" "$differences" ''
}
