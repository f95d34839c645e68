#!/usr/bin/env bash
# Names, attributes, locks, notifications and file handles.
# seconds: 35
# ci: module fuse

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/ordinary.sh
. /src/tests/guest/lib/ordinary.sh

set_up() {
    new_volume_from < <(branches "${BRANCHES[@]}" && rule mirror 1 'files .mirror' && rule default 5)
}

rename_flags() {
    mkdir -p one/directory two
    echo file >two/file
    echo other >two/other
    in_python <<'END'
import ctypes
libc = ctypes.CDLL(None, use_errno=True)
def rename(old, new, flags):
    return libc.renameat2(-100, old, -100, new, flags) and ctypes.get_errno()
NOREPLACE, EXCHANGE = 1, 2
equal(rename(b"two/other", b"two/file", NOREPLACE), errno.EEXIST)
equal(rename(b"two/other", b"one/other", NOREPLACE), 0)
equal(rename(b"two/file", b"one/missing", EXCHANGE), errno.ENOENT)
equal(rename(b"two/file", b"one/directory", EXCHANGE), 0)
END
    from_outside remount_volume
    assert_equal "the files" "$(cat one/directory one/other | xargs)" 'file other'
    assert_equal "the link counts" "$(stat -c %h one two | xargs)" '2 3'
    [ two/file/.. -ef two ] || fail "the exchanged directory has the wrong parent"
}

links_across_rules() {
    mkdir one two
    sample_bytes 100000 >one/file
    sync
    ln one/file two/file.mirror
    assert_equal "the link" "$(stat -c '%i %h' two/file.mirror)" "$(stat -c %i one/file) 2"
    rm one/file
    from_outside remount_volume
    assert_sample two/file.mirror 100000
}

special_files() {
    mknod zero c 1 5
    mknod disk b 300 70000
    mkfifo fifo
    in_python <<'END'
from _socket import socket, AF_UNIX
server, client = socket(AF_UNIX), socket(AF_UNIX)
server.bind("socket")
server.listen()
client.connect("socket")
END
    from_outside remount_volume
    assert_equal "the kinds" "$(stat -c '%F %Hr:%Lr,' zero disk fifo socket | xargs)" \
        'character special file 1:5, block special file 300:70000, fifo 0:0, socket 0:0,'
    assert_equal "what the device gives" "$(od -An -tx1 -N 2 zero)" ' 00 00'
    echo through >fifo &
    assert_equal "what the FIFO gives" "$(<fifo)" through
}

long_names_and_paths() {
    local walk='
name = bytes(byte for byte in range(1, 256) if byte != ord("/")) + b"x"
for depth in range(20):'
    in_python <<END
$walk
    os.mkdir(name)
    os.chdir(name)
open(name, "w").write("deep")
END
    from_outside remount_volume
    in_python <<END
$walk
    equal(os.listdir(b"."), [name])
    os.chdir(name)
equal(open(name).read(), "deep")
END
}

xattrs_and_acls() {
    local large
    large=$(printf %03000d 7)
    mkdir shared
    echo data >file
    chmod 600 file
    setfattr -n user.large -v "x$large" file
    setfattr -n trusted.empty file
    setfattr -n user.gone -v 1 file
    setfattr -x user.gone file
    setfacl -m u:1000:r file
    setfacl -m d:u:1000:rw shared
    from_outside remount_volume
    assert_equal "the names" "$(getfattr -m - file | tail -n +2 | xargs)" \
        'system.posix_acl_access trusted.empty user.large'
    assert_equal "the value" "$(getfattr --only-values -n user.large file)" "x$large"
    assert_equal "what the ACL's user reads" "$(as_user cat file)" data
    touch shared/heir
    as_user tee shared/heir <file
}

privileges_in_modes() {
    mkdir group
    chown :2000 group
    chmod 2777 group
    as_user mkdir group/inner
    assert_equal "a directory below a setgid one" "$(stat -c '%g %a' group/inner)" '2000 2755'
    cp /usr/bin/cat capable
    setcap cap_dac_read_search+ep capable
    install -m 600 <(echo secret) secret
    install -m 6777 /dev/null setuid
    from_outside remount_volume
    assert_equal "what a capable program reads" "$(as_user ./capable secret)" secret
    echo >>capable
    assert_equal "the capabilities after a write" "$(getcap capable)" ''
    as_user tee --append setuid <secret
    from_outside remount_volume
    assert_equal "the mode after a write" "$(stat -c %a setuid)" 777
}

# As on ext4, the flag also stops those who had the file open or mapped before.
immutable_while_open() {
    local can_store=''
    sample_bytes 8K >held
    ! fuse_lacks 'a way to refuse a store through a mapping' || can_store=yes
    python3 -S -c 'import mmap, os, signal, subprocess, sys
file = os.open("held", os.O_RDWR)
mapped = mmap.mmap(file, 8192)
mapped[0] = mapped[0]
subprocess.run(["chattr", "+i", "held"], check=True)
try:
    os.write(file, b"changed")
    raise SystemExit("the write was taken")
except PermissionError:
    pass
if sys.argv[1]:
    mapped[0] ^= 1
    try:
        mapped.flush()
    except OSError:
        raise SystemExit
    raise SystemExit("the store was synced")
if os.fork() == 0:
    mapped[0] ^= 1
    os._exit(0)
assert os.waitstatus_to_exitcode(os.wait()[1]) == -signal.SIGBUS, "the mapping took a store"' "$can_store"
    [ -z "$can_store" ] || from_outside remount_volume
    chattr -i held
    assert_sample held 8K
}

append_only_file_takes_no_store() {
    sample_bytes 8K >log
    chattr +a log
    in_python <<'END'
try:
    mapped = mmap.mmap(os.open("log", os.O_RDWR | os.O_APPEND), 8192)
    mapped[0] ^= 1
    mapped.flush()
except OSError:
    raise SystemExit
raise SystemExit("the store was synced")
END
    from_outside remount_volume
    chattr -a log
    assert_sample log 8K
}

# A time that has been looked at must not be given again.
flag_moves_the_change_time() {
    local before
    touch file
    before=$(stat -c %.9Z file)
    chattr +d file
    assert_at_least "the change time" "$(stat -c %.9Z file | tr -d .)" $((${before/./} + 1))
}

immutable_and_append_only() {
    echo one | tee fixed log >/dev/null
    chattr +i fixed
    chattr +a log
    from_outside remount_volume
    assert_refused 'not permitted' tee --append fixed </dev/null
    assert_refused 'not permitted' rm fixed
    assert_refused 'not permitted' truncate --size 0 log
    assert_refused 'not permitted' mv log moved
    echo two >>log
    assert_equal "the log" "$(xargs <log)" 'one two'
    chattr -ia fixed log
    rm fixed log
}

locks_and_leases() {
    touch file
    in_python <<'END'
import signal, struct
first, second = (os.open("file", os.O_RDWR) for _ in range(2))
fcntl.flock(first, fcntl.LOCK_EX)
refused(errno.EAGAIN, fcntl.flock, second, fcntl.LOCK_SH | fcntl.LOCK_NB)
def lock(file, start):
    fcntl.fcntl(file, fcntl.F_OFD_SETLK, struct.pack("hhqqq", fcntl.F_WRLCK, 0, start, 10, 0))
lock(first, 0)
lock(second, 10)
refused(errno.EAGAIN, lock, second, 5)
os.close(second)
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGIO])
fcntl.fcntl(first, fcntl.F_SETLEASE, fcntl.F_WRLCK)
refused(errno.EAGAIN, os.open, "file", os.O_RDONLY | os.O_NONBLOCK)
assert signal.SIGIO in signal.sigpending()
END
}

inotify_events() {
    local events event seen=''
    exec {events}< <(exec inotifywait --monitor --format '%e %f' -e create,modify,attrib,move,delete . 2>&1)
    until [ "${event:-}" = 'Watches established.' ]; do read -r -t 60 event <&$events; done
    echo data >file
    sync
    chmod 600 file
    mv file moved
    rm moved
    until [[ $event == DELETE* ]]; do
        read -r -t 60 event <&$events
        seen+="$event; "
    done
    kill $!
    wait $! || true
    assert_equal "the events" "$seen" 'CREATE file; MODIFY file; ATTRIB file; MOVED_FROM file; MOVED_TO moved; DELETE moved; '
}

birth_time() {
    local start=$EPOCHSECONDS times
    echo data >file
    touch --date @-1000000000.5 file
    times=$(stat -c '%.9W %.9X %.9Y %.9Z' file)
    assert_at_least "the birth time" "${times%%.*}" $((start - 1))
    from_outside remount_volume
    assert_equal "the times" "$(stat -c '%.9W %.9X %.9Y %.9Z' file)" "$times"
}

handles_outlast_a_branch() {
    local libc='
import ctypes
libc = ctypes.CDLL(None, use_errno=True)'
    mkdir directory
    echo data | tee directory/file deleted >/dev/null
    in_python <<END
$libc
for path in b"directory", b"directory/file", b"deleted":
    handle = ctypes.create_string_buffer(b"\x80", 136)
    equal(libc.name_to_handle_at(-100, path, handle, ctypes.byref(ctypes.c_int()), 0), 0)
    open(b"/tmp/handle-" + os.path.basename(path), "wb").write(handle.raw)
END
    rm deleted
    touch successor
    from_outside remount_without d1
    in_python <<END
$libc
def reopen(name):
    return libc.open_by_handle_at(-100, open("/tmp/handle-" + name, "rb").read(), os.O_RDONLY)
equal(os.read(reopen("file"), 9), b"data\n")
equal(os.readlink(f"/proc/self/fd/{reopen('directory')}"), os.path.abspath("directory"))
equal((reopen("deleted"), ctypes.get_errno()), (-1, errno.ESTALE))
END
}

run_case set-up set_up
check_in_directory "renameat2 with NOREPLACE and EXCHANGE" rename_flags
check_in_directory "hard links across directories and rules" links_across_rules
check_in_directory "devices, FIFOs and sockets" special_files
check_in_directory "255-byte names of any bytes, deeper than PATH_MAX" long_names_and_paths
check_in_directory "xattrs and ACLs" xattrs_and_acls
check_in_directory "setgid directories, file capabilities and setuid stripping" privileges_in_modes
check_in_directory "immutable and append-only files" immutable_and_append_only
check_in_directory "a file that turns immutable while it is open" immutable_while_open
check_in_directory "an append-only file takes no store through a mapping" append_only_file_takes_no_store
check_in_directory "a change of flags moves the change time" flag_moves_the_change_time
check_in_directory "locks and leases" locks_and_leases
check_in_directory "inotify" inotify_events
check_in_directory "birth time, and times before 1970" birth_time
check_in_directory "file handles outlast a remount and a lost branch" handles_outlast_a_branch
finish
