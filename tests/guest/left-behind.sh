#!/usr/bin/env bash
# Files that are on a disk but not in the volume: on one that leaves or was not mounted, or on two.
# seconds: 10
# ci: fuse
# machine: --disks 4 --size 96M

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/faults.sh
. /src/tests/guest/lib/faults.sh
# shellcheck source=tests/guest/lib/owner.sh
. /src/tests/guest/lib/owner.sh

write_raiftab() { { branches "$@" && rule default 5; } >$RAIFTAB; }

# usage: left_behind COMMAND [ARGUMENT]...
left_behind() { raifctl "$1" --dry-run --json $VOLUME "${@:2}" | jq --raw-output '[.losses.left_behind[].path] | join(" ")'; }

# usage: assert_asks PART COMMAND
# On a terminal, it says PART, and stops at a no.
assert_asks() {
    assert_refused "$1" script --quiet --return --command "$2" /dev/null <<<n
    assert_contains "the question" "$refusal" 'Go ahead?'
}

# usage: assert_reminds PATH COMMAND [ARGUMENT]...
assert_reminds() {
    local screen
    screen=$(raifctl "$2" $VOLUME "${@:3}" </dev/null)
    assert_contains "the end of $2" "$(sed -n '/^Do not wipe/,$p' <<<"$screen")" "$1"
}

# No scrub has counted the strays.
pool_with_other_files() {
    start_afresh
    write_fstab
    mkdir /branch/d2/{backup,films}
    echo kept | tee /branch/d2/{backup/old,films/heat,lost+found/12}
    ln -s heat /branch/d2/films/link
    write_raiftab d1 d2 d3
    raifctl adopt --exclude /backup $RAIFTAB
    mount_volume
    echo stray | tee /branch/d2/films/{clash,wedding}
    sample_bytes 1M >$VOLUME/films/clash
    sync
}

OTHER_FILES='/branch/d2/.raif/strays/films/clash /branch/d2/backup/ /branch/d2/films/wedding'

replace_names_what_stays() {
    pool_with_other_files
    assert_equal "what would stay" "$(left_behind replace d2 /branch/d4)" "$OTHER_FILES"
    assert_asks "raifctl import $VOLUME /branch/d2" "raifctl replace $VOLUME d2 /branch/d4"
    assert_reminds '/branch/d2/backup/  (1 file, 5 B; left out: it fits the pattern /backup)' replace d2 /branch/d4
    cp --archive /branch/d2/backup /branch/d4/
    assert_contains "the import" "$(raifctl import $VOLUME)" 'Left out on d2: /backup'
}

drain_and_reload_name_what_stays() {
    pool_with_other_files
    assert_equal "what would stay of d1" "$(left_behind drain d1)" ''
    assert_asks /branch/d2/films/wedding "raifctl drain $VOLUME d2"
    assert_reminds /branch/d2/films/wedding drain d2
    write_raiftab d1 d3
    assert_equal "what would stay" "$(left_behind reload)" "$OTHER_FILES"
    assert_asks /branch/d2/films/wedding "raifctl reload $VOLUME"
    assert_reminds /branch/d2/films/wedding reload
    assert_equal "the files on the disk" "$(cat /branch/d2/{.raif/strays/films/clash,backup/old,films/wedding} | xargs)" 'stray kept stray'
}

wait_names_what_stays() {
    pool_with_other_files
    raifctl limit $VOLUME 256K
    raifctl replace --no-wait $VOLUME d2 /branch/d4
    assert_reminds /branch/d2/films/wedding wait
}

a_dead_disk_had_strays() {
    pool_with_other_files
    raifctl apply $VOLUME
    raifctl scrub $VOLUME
    remount_without d2
    assert_reminds 'd2 had 2 stray files' replace d2 /branch/d4
    assert_warnings outdated-path
}

a_dry_run_knows_what_other_disks_bring() {
    local foretold real
    start_afresh
    write_raiftab d1 d2 d3
    mount_volume -o create
    mkdir -p /branch/d{1,2}/{both/deep,closed} /branch/d2/kinds
    echo one | tee /branch/d1/{both/differs,kinds,linked} /branch/d{1,2}/both/deep/same /branch/d2/{both/own,closed/x}
    echo two | tee /branch/d2/{both/differs,kinds/x,other-name}
    ln /branch/d1/{linked,other-name}
    ln -s own /branch/d1/both/link && ln -s own /branch/d2/both/link
    chmod 700 /branch/d2/closed
    foretold=$(raifctl import --dry-run --json $VOLUME || true)
    real=$(raifctl import --json $VOLUME || true)
    assert_equal "the import" "$(jq --raw-output '[.files, .directories, .conflicts[].path] | join(" ")' <<<"$real")" \
        '6 3 both/deep/same both/differs closed kinds other-name'
    assert_same_lines "the dry run" "$(jq 'del(.dry_run)' <<<"$foretold")" "$(jq 'del(.dry_run)' <<<"$real")"
}

# The pool is adopted while its third disk is not mounted, and has no line in the fstab yet.
adopt_without_d3() {
    start_afresh
    write_fstab
    sample_bytes 1M >/branch/d1/first
    sample_bytes 300K 1 >/branch/d3/third
    detach_disks d3
    { branches d1 d2 d3 && rule bare 0 'files .bare' 'branch-ids d3' && rule default 5; } >$RAIFTAB
    assert_refused 'mount /branch/d3' raifctl adopt --dry-run $RAIFTAB
    assert_refused 'mount /branch/d3' raifctl adopt $RAIFTAB
    : >/etc/fstab
    assert_asks 'root file system' "raifctl adopt $RAIFTAB"
    assert_absent /branch/d1/.raif
    raifctl adopt $RAIFTAB
    mount_volume
    raifctl apply $VOLUME
    sample_bytes 50K 2 >$VOLUME/only.bare
    sync
    assert_warnings
    write_fstab
}

# The two edits that the steps ask for.
edit_as_told() {
    if grep --quiet third $RAIFTAB; then
        sed -i '/^raif-branch d3$/,+1d; s/branch-ids d3,/branch-ids/' $RAIFTAB
    else
        sed -i 's,/branch/d3$,&.old-d3,; s/branch-ids d3/&, third/' $RAIFTAB
        printf 'raif-branch third\nbranch /branch/d3\n' >>$RAIFTAB
    fi
}

# usage: take_the_way_out SCREEN
take_the_way_out() {
    export RAIFTAB && export -f edit_as_told
    EDITOR=edit_as_told take_steps "$1"
    # shellcheck disable=SC2119
    follow_status
    rm -r /branch/d3.old-d3
    remount_volume
    assert_equal "the branches" "$(volume_status '[.branches[] | .label, .state] | join(" ")')" 'd1 online d2 online third online'
    assert_sample $VOLUME/first 1M
    assert_sample $VOLUME/third 300K 1
}

status_leads_off_the_root_file_system() {
    adopt_without_d3
    assert_warnings disk-not-mounted
    take_the_way_out "$(raifctl status $VOLUME)"
    assert_sample $VOLUME/only.bare 50K 2
}

status_uncovers_the_branch() {
    adopt_without_d3
    unmount_volume
    attach_disk d3
    mount_volume
    take_steps "$(raifctl status $VOLUME || true)" 'lies beneath' :
    assert_warnings disk-not-mounted
    assert_sample $VOLUME/only.bare 50K 2
}

cover_d3() {
    attach_disk d3
    mount_volume
    assert_contains "the advice" "$(raifctl status $VOLUME || true)" "raifctl replace $VOLUME d3"
    assert_refused 'not empty' raifctl replace $VOLUME d3
    take_the_way_out "$refusal"
}

a_full_disk_hides_the_branch() {
    adopt_without_d3
    unmount_volume
    cover_d3
    assert_sample $VOLUME/only.bare 50K 2
}

a_full_disk_follows_a_dead_one() {
    adopt_without_d3
    rm $VOLUME/only.bare
    unmount_volume
    find /branch/d3 -mindepth 1 -delete
    cover_d3
}

check "replace names the files that stay on the old disk" replace_names_what_stays
check "the dry run of import knows what other disks bring" a_dry_run_knows_what_other_disks_bring
check_if_full "drain and reload name the files that stay on the disk" drain_and_reload_name_what_stays
check_if_full "so does wait" wait_names_what_stays
check_if_full "a dead disk's strays are named as last counted" a_dead_disk_had_strays
check_if_full "status leads a branch off the root file system" status_leads_off_the_root_file_system
check_if_full "status uncovers a branch that a disk is mounted over" status_uncovers_the_branch
check_if_full "a disk with files is mounted over a branch" a_full_disk_hides_the_branch
check_if_full "a disk with files takes a dead one's place" a_full_disk_follows_a_dead_one
finish
