# shellcheck shell=bash
# What differs between the module and FUSE. Set FRONT_END for one call to use the other.

# shellcheck disable=SC2034 # The tests use it.
RAIF_TYPES=raif,fuseblk.raif,fuse.raif

is_fuse() { [ "${FRONT_END?}" = fuse ]; }

# What to ask mount(8) for.
mount_type() { if is_fuse; then echo fuse.raif; else echo raif; fi; }

# What the mount table then shows, for root.
mounted_type() { if is_fuse; then echo fuseblk.raif; else echo raif; fi; }

# Where the values for monitors are.
values_directory() {
    local top=/sys/fs/raif
    ! is_fuse || top=/run/raif
    echo "$top/$(volume_status .volume)"
}

server_of_volume() { cat "$(FRONT_END=fuse values_directory)/pid"; }

# A zombie has let go of all that it held, once its last thread has.
has_ended() {
    local states
    states=$(ps -L -o stat= -p "$1") || return 0
    [[ $states == Z* && $states != *$'\n'* ]]
}

has_no_servers() { [ -z "$(find /proc/[0-9]*/exe -lname '*/raifctl' 2>/dev/null)" ]; }
