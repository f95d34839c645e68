# shellcheck shell=bash
# The disks' faults in a native run, where a FUSE server holds the images of the loop devices.
# mapper.sh has the same for the test machine, and says what each does.
# shellcheck disable=SC2154 # disks.sh fills device_of.

# Not a link, so that the mount table has this name.
present_disk() { cp --archive "/dev/${device_of[$1]}" "/dev/mapper/$1"; }

withdraw_disk() {
    set_fault "$1" work
    rm "/dev/mapper/$1"
}

# usage: set_fault DISK FAULT [ARGUMENT]...
set_fault() {
    echo "disk${1#d} ${*:2}" >"${DISK_FAULTS:?plain disks have no faults}"
    touch "/run/altered-$1"
}

fail_disk() { set_fault "$1" fail; }

delay_disk() { set_fault "$1" delay "$2"; }

hang_disk() { set_fault "$1" hang; }

spoil_sectors() { set_fault "$1" spoil "${@:2}"; }

heal_disk() {
    set_fault "$1" work
    rm "/run/altered-$1"
}

is_unused() { python3 -S -c 'import os, sys; os.open(sys.argv[1], os.O_EXCL)' "/dev/${device_of[$1]}" 2>/dev/null; }

is_waiting_for() { grep -q "^disk${1#d} [1-9]" "$DISK_FAULTS"; }

# File by file, because drop_caches would empty the whole host's. Names stay cached.
forget_cached_data() {
    local tops
    mapfile -t tops < <(findmnt --noheadings --list --output TARGET --types fuseblk.raif,fuse.raif || true)
    python3 -S - "${tops[@]}" /branch <<'END'
import contextlib, os, sys
for top in sys.argv[1:]:
    for directory, _, names in os.walk(top):
        for path in filter(os.path.isfile, (os.path.join(directory, name) for name in names)):
            with contextlib.suppress(OSError), open(path, "rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
END
}
