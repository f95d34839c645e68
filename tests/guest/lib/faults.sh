# shellcheck shell=bash
# Ways to harm a branch, and to see what the volume makes of it.

# usage: piece_of FILE DISK
piece_of() { file_layout "$1" ".members[] | select(.branch == \"$2\") | .piece"; }

# usage: scribble FILE OFFSET [LENGTH]
scribble() {
    sample_bytes "${3:-16}" 99 | dd of="$1" bs=1M seek="$2" oflag=seek_bytes conv=notrunc,fsync status=none
}

# ext4 stays dead after a failure, so it must be let go of and mounted anew, as a user would.
revive_disk() {
    umount --lazy "/branch/$1"
    heal_disk "$1"
    eventually "the volume has let go of $1" is_unused "$1"
    attach_disk "$1"
}

# Ends the volume as a crash would, with its logs in use.
crash_volume() {
    local disk
    for disk in "${BRANCHES[@]}"; do hang_disk "$disk"; done
    for disk in "${BRANCHES[@]}"; do fail_disk "$disk"; done
    unmount_volume
    for disk in "${BRANCHES[@]}"; do revive_disk "$disk"; done
}

# usage: has_state DISK STATE
has_state() { [ "$(branch_status "$1" state)" = "$2" ]; }

# usage: assert_state DISK STATE
assert_state() { assert_equal "the state of $1" "$(branch_status "$1" state)" "$2"; }

# What the module, or the FUSE server, has logged during this case.
kernel_log() { dmesg --notime | tac | sed -n '/^case: /,$!p' | tac; }

# usage: assert_set_aside DISK PART...
# Both the status and the kernel's log must give each PART of the cause and the cure.
assert_set_aside() {
    assert_state "$1" absent
    assert_contains "the trouble of $1" "$(branch_status "$1" trouble)" "${@:2}"
    assert_contains "the kernel log" "$(kernel_log)" "'$1'" "${@:2}"
}

# Someone else takes all of a branch's file system, the blocks that ext4 keeps for root included.
fill_disk() {
    local size
    for size in 16M 1M 64K 1K; do
        while fallocate --length $size "$(mktemp --dry-run "/branch/$1/lost+found/XXXXXX")" 2>/dev/null; do :; done
    done
    assert_refused 'No space left' dd if=/dev/zero of="/branch/$1/lost+found/rest" bs=1K conv=fsync
}

free_disk() { rm "/branch/$1"/lost+found/*; }

# Breaks an invariant while a file has unsynced bytes, and prints what fsync then says of them.
break_invariant() {
    python3 -S - "$VOLUME/unsynced" "$FRONT_END" <<'END'
import ctypes, errno, fcntl, os, struct, sys
CONTROL, SEND_TO_SERVER, FIRST_AND_LAST = 0xC020D701, 0x7FFFD702, 3
file = os.open(sys.argv[1], os.O_CREAT | os.O_WRONLY)
os.write(file, b"unsynced")
words, reply = ctypes.create_string_buffer(b"break-invariant", 15), ctypes.create_string_buffer(999)
places = (number for it in (words, reply) for number in (ctypes.addressof(it), len(it)))
if sys.argv[2] == "fuse":
    fcntl.ioctl(file, SEND_TO_SERVER, bytearray(struct.pack("HB16380s", len(words), FIRST_AND_LAST, words.raw)))
else:
    fcntl.ioctl(file, CONTROL, bytearray(struct.pack("4Q", *places)))
try:
    os.fsync(file)
except OSError as error:
    print(errno.errorcode[error.errno])
END
}
