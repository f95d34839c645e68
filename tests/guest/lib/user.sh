# shellcheck shell=bash
# A user without root, who has a directory on each disk and mounts a volume through fusermount3.

OWNER=owner OWNER_ID=1500

# Gives the user a home, and on each blank disk an empty directory /branch/DISK/own.
prepare_owner() {
    id $OWNER &>/dev/null || useradd --uid $OWNER_ID --user-group --create-home $OWNER
    start_afresh
    rm -rf /home/$OWNER/volume
    install -d -o $OWNER -g $OWNER -m 700 /run/user/$OWNER_ID /home/$OWNER/volume
    local disk
    for disk in "${BRANCHES[@]}"; do install -d -o $OWNER -g $OWNER "/branch/$disk/own"; done
}

own_branches() { branches "$@" | sed 's,^branch .*,&/own,'; }

mount_own_volume() {
    raifctl mount "$RAIFTAB" "$VOLUME" "$@"
    assert_equal "the type of the mount" "$(volume_type)" fuse.raif
}

# usage: new_own_volume LEVEL DISK...
new_own_volume() {
    { own_branches "${@:2}" && rule default "$1"; } >"$RAIFTAB"
    mount_own_volume -o create
}

# usage: as_owner FUNCTION [ARGUMENT]...
# Runs a function of the test in a shell of the user's, where $RAIFTAB and $VOLUME lie in the home.
as_owner() {
    # shellcheck disable=SC2034 # The inner shell gets them.
    local RAIFTAB=/home/$OWNER/raiftab VOLUME=/home/$OWNER/volume
    {
        declare -p RAIFTAB VOLUME BRANCHES LARGE_FILE TREE_ARCHIVE
        declare -f
        trap -p ERR
        echo 'shopt -s inherit_errexit; cd; "$@"'
    } >/run/as-owner
    setpriv --reuid $OWNER_ID --regid $OWNER_ID --clear-groups \
        env HOME=/home/$OWNER USER=$OWNER XDG_RUNTIME_DIR=/run/user/$OWNER_ID \
        bash -eEu -o pipefail /run/as-owner "$@"
}

# The same on blank disks.
for_owner() {
    prepare_owner
    as_owner "$@"
}
