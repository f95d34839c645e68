# shellcheck shell=bash
# What differs between the module and FUSE. Set FRONT_END for one call to use the other.

# shellcheck disable=SC2034 # The tests use it.
RAIF_TYPES=raif,fuseblk.raif,fuse.raif

# Where raif-utils is installed, the module too is mounted through the helper.
[ -e /usr/sbin/mount.raif ] || /src/scripts/machine/link-helpers

is_fuse() { [ "${FRONT_END?}" = fuse ]; }

# What to ask mount(8) for.
mount_type() { if is_fuse; then echo fuse.raif; else echo raif; fi; }

# What the mount table then shows, for root.
mounted_type() { if is_fuse; then echo fuseblk.raif; else echo raif; fi; }

# Where the values for monitors are.
values_directory() {
    local top=/sys/fs/raif
    ! is_fuse || top=${XDG_RUNTIME_DIR:-/run}/raif
    echo "$top/$(volume_status .volume)"
}

server_of_volume() { cat "$(FRONT_END=fuse values_directory)/pid"; }

# A zombie has let go of all that it held, once its last thread has.
has_ended() {
    local states
    states=$(ps -L -o stat= -p "$1") || return 0
    [[ $states == Z* && $states != *$'\n'* ]]
}

# usage: kill_server PID
# Leaves the dead mount in place.
kill_server() {
    kill -KILL "$1"
    eventually "the server has ended" has_ended "$1"
}

# usage: while_still COMMAND [ARGUMENT]...
# Meanwhile the volume changes nothing on its branches.
while_still() {
    local server
    if is_fuse; then
        server=$(server_of_volume)
        kill -STOP "$server"
        eventually "the server stands still" is_stopped "$server"
        "$@"
        kill -CONT "$server"
    else
        fsfreeze --freeze "$VOLUME"
        "$@"
        fsfreeze --unfreeze "$VOLUME"
    fi
}

is_stopped() { [ "$(ps -L -o state= -p "$1" | sort -u)" = T ]; }

# usage: server_figure PID FIELD, from /proc/PID/status
server_figure() { awk -v field="$2:" '$1 == field { print $2 }' "/proc/$1/status"; }

has_no_servers() { [ -z "$(find /proc/[0-9]*/exe -lname '*/raifctl' 2>/dev/null)" ]; }
