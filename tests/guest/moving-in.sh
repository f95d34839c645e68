#!/usr/bin/env bash
# adopt and import on what real disks hold, and files that were put on a branch directly.
# seconds: 66
# ci: fuse
# machine: --size 256M

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh

as_user() { setpriv --reuid "$1" --regid "$1" --clear-groups "${@:2}"; }

# usage: describe DIRECTORY
describe() (
    cd "$1"
    find . -mindepth 1 \( -name .raif -o -name lost+found \) -prune -o \
        -type d -printf '%p %m %U:%G\n' -o -printf '%p %y %m %U:%G %n %s %T@ %l\n' | sort
)

# usage: write_raiftab LEVEL DISK...
write_raiftab() { { branches "${@:2}" && rule default "$1"; } >$RAIFTAB; }

warnings() { volume_status '[.warnings[].code | select(test("strays|import"))] | join(" ")'; }

# usage: import_json STATUS JQ_FILTER [ARGUMENT]...
import_json() {
    local report status=0
    report=$(trap - ERR && raifctl import --json $VOLUME "${@:3}") || status=$?
    assert_equal "the exit status of the import that says $report" $status "$1"
    jq --raw-output "$2" <<<"$report"
}

flags_of() { lsattr -d "$1" | cut -d ' ' -f 1 | tr -dc ia; }

full_disks_and_locked_files_are_adopted() {
    local before
    start_afresh
    mkdir -p /branch/d{1,2}/films /branch/d3/{vault,mounted,.Trash-1000}
    sample_bytes 300001 >/branch/d1/films/heat
    echo log >/branch/d2/log
    echo deed >/branch/d3/vault/deed
    echo quota | tee /branch/d{2,3}/aquota.user >/branch/d3/.Trash-1000/old
    chattr +i /branch/d3/vault{/deed,} /branch/d2/aquota.user
    chattr +a /branch/d2/log
    mount -t tmpfs none /branch/d3/mounted
    fallocate -l "$(df --output=avail /branch/d2 | tail -1)K" /branch/d2/films/large
    fallocate -l 1G /branch/d1/films/larger || true
    cat /dev/zero >/branch/d1/rest || true
    write_raiftab 5 "${BRANCHES[@]}"

    before=$(branch_contents)
    assert_refused 'd1 has 0 B free' raifctl adopt $RAIFTAB
    assert_contains "the way on" "$refusal" 'rsync' /branch/d1/./films/heat
    assert_same_lines "what the branches hold" "$(branch_contents)" "$before"
    mkdir /branch/d4/films
    mv /branch/d{1,4}/films/heat

    assert_equal "the name branches, and what is left out" \
        "$(raifctl adopt --json $RAIFTAB | jq -r '[.name_branches[], (.left_out[] | select(.branch == "d3") | .path)] | join(" ")')" \
        'd3 d4 .Trash-1000 aquota.user lost+found mounted'
    mount_volume
    assert_equal "the file" "$(as_user 1000 cat $VOLUME/vault/deed)" deed
    assert_equal "the flags" "$(flags_of $VOLUME/vault) $(flags_of $VOLUME/vault/deed) $(flags_of $VOLUME/log)" 'i i a'
    rm $VOLUME/films/large{,r} $VOLUME/rest
    sync
    mkdir $VOLUME/{.Trash-1000,mounted}
    echo new | tee $VOLUME/{aquota.user,mounted/new} >$VOLUME/.Trash-1000/old
    raifctl apply $VOLUME
    raifctl scrub $VOLUME
    assert_equal "what was left out" "$(cat /branch/d{2,3}/aquota.user /branch/d3/.Trash-1000/* | xargs)" 'quota quota quota'
    assert_absent /branch/d1/films/larger
    assert_absent /branch/d2/films/large
    assert_equal "the warnings" "$(warnings)" ''
    umount /branch/d3/mounted
    assert_absent /branch/d3/mounted/new
    remount_without d3
    assert_equal "the file without its old disk" "$(<$VOLUME/vault/deed)" deed
}

a_failed_adoption_puts_flags_and_modes_back() {
    local before
    start_afresh
    echo keep >/branch/d1/keep
    chattr +i /branch/d1/keep
    chmod 2775 /branch/d1
    # This one has as many links as ext4 allows, which shows only when it is to get another.
    mkdir /branch/d2/{pool,links}
    echo last >/branch/d2/pool/last
    perl -e 'link "/branch/d2/pool/last", "/branch/d2/links/$_" or die for 2 .. 65000'
    printf 'raif-branch a\nbranch /branch/d1\nraif-branch b\nbranch /branch/d2/pool\nraif-rule all\nraif-level 1\n' >$RAIFTAB
    before=$(describe /branch/d1)
    assert_refused 'the pool is as it was' raifctl adopt $RAIFTAB
    assert_same_lines "the first disk" "$(describe /branch/d1)" "$before"
    assert_equal "its mode and flag" "$(stat -c %a /branch/d1) $(flags_of /branch/d1/keep)" '2775 i'
    assert_absent /branch/d1/.raif
}

strays_keep_their_names_until_they_are_imported() {
    new_volume 1
    mkdir $VOLUME/music
    echo own >$VOLUME/music/a
    sync
    mkdir -p /branch/d2/music/{album,empty}
    sample_bytes 100001 >/branch/d2/music/album/track
    ln /branch/d2/music/album/track /branch/d2/seeded
    ln -s album/track /branch/d2/music/link
    echo stray >/branch/d2/music/b
    cp -a /branch/d2/music/a /branch/d2/copy
    raifctl scrub $VOLUME
    remount_volume
    assert_contains "the status" "$(raifctl status $VOLUME)" 'd2 has 5 stray files' "raifctl import $VOLUME"
    assert_absent $VOLUME/seeded

    echo volume >$VOLUME/music/b
    sync
    assert_equal "the stray whose name was needed" "$(</branch/d2/.raif/strays/music/b)" stray
    assert_equal "the dry run" "$(import_json 1 '"\(.files) \(.conflicts[].path)"' --dry-run)" '3 .raif/strays/music/b'
    assert_absent $VOLUME/seeded
    assert_equal "the import" "$(import_json 1 '"\(.files) \(.conflicts[].path)"')" '3 .raif/strays/music/b'
    assert_equal "the volume's file, and the strays" "$(<$VOLUME/music/b) $(branch_status d2 strays)" 'volume 1'
    assert_sample $VOLUME/music/link 100001
    assert_equal "the links and blocks" "$(stat -c '%h %b' $VOLUME/seeded)" '2 200'

    mv $VOLUME/music/{b,c}
    assert_equal "the second import" "$(import_json 0 .files music/b)" 1
    assert_equal "its file, and the warnings" "$(<$VOLUME/music/b)$(warnings)" stray
    assert_absent /branch/d2/.raif/strays
    mv $VOLUME/music $VOLUME/songs
    rm $VOLUME/seeded
    sync
    assert_equal "what is on the branch" "$(cd /branch/d2 && echo *)" 'copy lost+found songs'
}

changes_through_the_view_are_undone() {
    echo bad | dd of=/branch/d2/songs/a conv=notrunc status=none
    mv /branch/d2/songs/{c,moved}
    raifctl scrub $VOLUME
    sync
    assert_equal "the files" "$(cat {$VOLUME,/branch/d2}/songs/{a,c} | xargs)" 'own volume own volume'
    assert_equal "the new name, which is a stray" "$(</branch/d2/songs/moved) $(branch_status d2 strays)" 'volume 1'
    rm /branch/d2/songs/moved
}

copies_and_links_of_the_view_are_strays() {
    mkdir -p $VOLUME/top/album/empty
    echo own >$VOLUME/top/album/track
    ln -s track $VOLUME/top/album/link
    sync
    cp -a /branch/d1/top/album /branch/d2/top/copy
    cp -al /branch/d2/top/album /branch/d2/top/linked
    ln /branch/d2/top/album/track /branch/d2/top
    raifctl scrub $VOLUME
    mv $VOLUME/top $VOLUME/moved
    sync
    assert_equal "what has stayed" "$(cd /branch/d2/top && echo * */*)" \
        'copy linked track copy/empty copy/link copy/track linked/empty linked/link linked/track'
    raifctl import $VOLUME
    assert_same_lines "the volume" "$(cd $VOLUME/top && find . | sort)" "$(cd /branch/d2/top && find . | sort)"
    assert_equal "the links, and the warnings" "$(stat -c %h $VOLUME/top/{.,copy}/track | xargs)$(warnings)" '3 1'
    rm -r $VOLUME/top
    sync
    assert_absent /branch/d2/top
}

a_wrong_disk_comes_to_no_harm() {
    local before
    new_volume_from < <(branches d1 d2 d3 && rule default 5)
    mkdir -p /branch/d4/{films,private/inner,shared} $VOLUME/{films,shared}
    sample_bytes 1000001 >/branch/d4/films/heat
    truncate -s 1G /branch/d4/films/sparse
    echo secret | tee /branch/d4/{private/inner/key,shared/key} >/branch/d4/films/denied
    mkfifo /branch/d4/fifo
    chown -R 1000:1000 /branch/d4/{private,shared}
    chmod 700 /branch/d4/{private,shared}
    setfacl -m u:1001:- /branch/d4/films/denied
    setfacl -d -m u:1001:rw $VOLUME $VOLUME/films
    before=$(describe /branch/d4)

    write_raiftab 5 "${BRANCHES[@]}"
    assert_refused "run raifctl reload $VOLUME" raifctl import $VOLUME
    install -d -o 1000 /branch/d4/.raif
    assert_refused 'belongs to another user' raifctl reload $VOLUME
    rmdir /branch/d4/.raif
    raifctl reload $VOLUME
    remount_volume
    assert_equal "the warnings" "$(warnings)" awaiting-import
    sample_bytes 300001 1 >$VOLUME/films/ran
    raifctl scrub $VOLUME
    write_raiftab 5 d1 d2 d3
    raifctl reload $VOLUME
    assert_same_lines "the disk" "$(describe /branch/d4)" "$before"
    assert_equal "its mode" "$(stat -c %a /branch/d4)" 755
    assert_absent /branch/d4/.raif
}

a_full_disk_is_imported_and_nobody_gains_access() {
    local before path
    before=$(describe /branch/d4 | grep -v shared)
    write_raiftab 5 "${BRANCHES[@]}"
    raifctl reload $VOLUME
    exec {writer}>>/branch/d4/unfinished
    assert_equal "the conflicts" "$(import_json 1 '[.conflicts[].path] | join(" ")' /branch/d4)" 'shared unfinished'
    exec {writer}>&-
    rm /branch/d4/unfinished
    assert_equal "the bytes written" "$(branch_status d4 written_bytes)" 0
    assert_same_lines "the tree" "$(describe $VOLUME | grep -v 'shared\|ran')" "$before"
    raifctl scrub $VOLUME
    assert_equal "a second import" "$(import_json 1 '"\(.files) \(.conflicts[].path)"')" '0 shared'
    for path in private/inner/key films/denied; do
        assert_refused 'Permission denied' as_user 1001 cat $VOLUME/$path
    done
    assert_refused 'Permission denied' as_user 1001 tee $VOLUME/films/heat </dev/null

    assert_equal "the conflicts at last" "$(import_json 0 '.conflicts | length' --exclude /shared/)" 0
    raifctl apply $VOLUME
    raifctl scrub $VOLUME
    assert_equal "the warnings, and what is left out" "$(warnings)$(</branch/d4/shared/key)" secret
    unmount_volume
    raifctl fsck $RAIFTAB
    detach_disks d4
    mount_volume
    assert_sample $VOLUME/films/heat 1000001
}

a_user_swaps_raif_on_a_new_disk() {
    new_volume_from < <(branches d1 d2 d3 && rule default 5)
    chown 1000 /branch/d4
    echo file >/branch/d4/file
    write_raiftab 5 "${BRANCHES[@]}"
    raifctl reload $VOLUME
    as_user 1000 sh -c 'cd /branch/d4 && mv .raif real && mkdir .raif && touch .raif/label'
    write_raiftab 1 "${BRANCHES[@]}"
    raifctl reload $VOLUME
    assert_refused 'give it its name back' raifctl import $VOLUME
    assert_equal "the user's directory" "$(find /branch/d4/.raif -type f -printf '%P %s\n')" 'label 0'
    rm -r /branch/d4/.raif
    mv /branch/d4/{real,.raif}
    raifctl import $VOLUME
    assert_equal "the file, and the disk's directory" "$(<$VOLUME/file) $(stat -c '%u %a' /branch/d4)" 'file 0 700'
}

an_import_that_is_killed_is_run_again() {
    local importer
    new_volume 5
    mkdir /branch/d3/many
    (cd /branch/d3/many && seq 600 | split -l 1 -a 3)
    prlimit --nofile=256 raifctl import $VOLUME &
    importer=$!
    eventually "the first file is in" test -e $VOLUME/many/xaaa
    kill -KILL $importer || true
    wait $importer || true
    raifctl import $VOLUME
    assert_same_lines "the files" "$(cat $VOLUME/many/*)" "$(seq 600)"
    assert_equal "the pieces" "$(find /branch/d3/.raif/pieces -type f | wc -l)" 600
    assert_absent $VOLUME/.raif-import
}

other_file_systems_are_adopted() {
    start_afresh
    detach_disks d1 d2
    mkfs.btrfs -qf /dev/mapper/d1
    mount /dev/mapper/d1 /branch/d1
    mount -t tmpfs none /branch/d2
    mkdir /branch/d{1,2}/films
    sample_bytes 300001 >/branch/d1/films/heat
    ln -s heat /branch/d1/films/link
    btrfs -q subvolume create /branch/d1/films/extras
    ln -s nowhere /branch/d1/films/extras/link
    write_raiftab 5 "${BRANCHES[@]}"
    assert_contains "the report" "$(raifctl adopt $RAIFTAB)" 'Left out on d1: /films/extras (it is a subvolume'
    mount_volume
    echo stray | tee /branch/d1/late >/branch/d2/films/late
    raifctl import $VOLUME
    mv $VOLUME/films $VOLUME/movies
    raifctl scrub $VOLUME
    assert_equal "what has stayed" "$(cd /branch/d1 && find films -print0 | xargs -0)$(warnings)" 'films films/extras films/extras/link'
    assert_equal "the strays" "$(cat $VOLUME/{,movies/}late | xargs)" 'stray stray'
    unmount_volume
    umount /branch/d2
}

a_branch_without_notes_holds_up_no_other() {
    start_afresh
    detach_disks d1
    mkfs.exfat /dev/mapper/d1
    mount -t exfat /dev/mapper/d1 /branch/d1
    write_raiftab 1 "${BRANCHES[@]}"
    mount_volume -o create
    echo own >$VOLUME/own
    echo two >/branch/d2/two
    assert_equal "the import" "$(import_json 0 .files)" 1
    echo one >/branch/d1/one
    assert_contains "the conflict" "$(import_json 1 '.conflicts[].problem')" 'extended attributes'
    assert_equal "the warnings" "$(warnings)" strays
    mv /branch/d1/one $VOLUME
    raifctl import $VOLUME
    assert_equal "the warnings afterwards" "$(warnings)" ''
}

check "strays keep their names until they are imported" strays_keep_their_names_until_they_are_imported
check "changes through the view are undone by a scrub" changes_through_the_view_are_undone
check "copies and links of the view are strays" copies_and_links_of_the_view_are_strays
check "a wrong disk that is added comes to no harm" a_wrong_disk_comes_to_no_harm
check "a full disk is imported, and nobody gains access" a_full_disk_is_imported_and_nobody_gains_access
check "a user who swaps .raif on a new disk gains nothing" a_user_swaps_raif_on_a_new_disk
check "full disks and locked files are adopted" full_disks_and_locked_files_are_adopted
check_if_full "a failed adoption puts flags and modes back" a_failed_adoption_puts_flags_and_modes_back
check_if_full "an import that is killed is run again" an_import_that_is_killed_is_run_again
check "a subvolume of btrfs stays out" other_file_systems_are_adopted
in_machine check "a branch without extended attributes holds up no other" a_branch_without_notes_holds_up_no_other
finish
