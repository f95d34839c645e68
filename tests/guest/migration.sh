#!/usr/bin/env bash
# Files follow their rules from one layout to another, also while they are in use.
# seconds: 80
# ci: fuse
# machine: --disks 6 --size 256M

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh

LEVELS=(0 1 4 5 6 01)

# usage: assert_rules 'RULE LEVEL' FILE...
assert_rules() {
    local file
    raifctl wait $VOLUME
    for file in "${@:2}"; do
        assert_equal "the rule and level of $file" "$(file_layout "$VOLUME/$file" '"\(.rule) \(.level)"')" "$1"
    done
}

files_follow_their_rules() {
    local before
    new_volume_from < <(
        branches "${BRANCHES[@]}"
        rule source 1 'files .c' 'width 2'
        rule kept 6 'under kept'
        rule owned 01 'uid 7'
        rule large 5 'larger-than 1M'
        rule hot 1 'hotter-than 20'
        rule default 0 'width 1'
    )
    mkdir $VOLUME/{kept,loose}
    sample_bytes 300K | (cd $VOLUME && tee renamed owned grown opened loose/moved >/dev/null)
    assert_rules 'default 0' renamed
    before=$(stat -c '%i %y %b' $VOLUME/renamed)
    mv $VOLUME/renamed $VOLUME/renamed.c
    mv $VOLUME/loose $VOLUME/kept/
    chown 7 $VOLUME/owned
    truncate -s 1100K $VOLUME/grown
    for _ in {1..25}; do : <$VOLUME/opened; done
    assert_rules 'source 1' renamed.c
    assert_rules 'kept 6' kept/loose/moved
    assert_rules 'owned 01' owned
    assert_rules 'large 5' grown
    assert_rules 'hot 1' opened
    assert_equal "the inode, time and blocks" "$(stat -c '%i %y %b' $VOLUME/renamed.c)" "$before"

    # Just below the threshold it stays, and well below it goes back.
    truncate -s 1000K $VOLUME/grown
    assert_rules 'default 5' grown
    truncate -s 300K $VOLUME/grown
    assert_rules 'default 0' grown
    remount_volume
    for file in renamed.c owned grown opened kept/loose/moved; do assert_sample $VOLUME/$file 300K; done
}

has_level() { [ "$(file_layout "$1" .level)" = "$2" ]; }

idle_files_are_found() {
    new_volume_from < <(branches d1 d2 && rule old 1 'idle-for 20s' && rule default 0)
    sample_bytes 100K >$VOLUME/file
    sync
    eventually "the file has moved" has_level $VOLUME/file 1
    assert_sample $VOLUME/file 100K
    assert_rules 'default 0' file
}

apply_takes_an_edited_raiftab() {
    new_volume 0
    sample_bytes 2M >$VOLUME/file
    sync
    { branches "${BRANCHES[@]}" && rule default 6; } >$RAIFTAB
    raifctl reload $VOLUME
    touch $VOLUME/file
    assert_rules 'default 0' file
    assert_equal "the plan" "$(raifctl apply --dry-run --json $VOLUME | jq -c '[.rules[0].data_bytes, .branches[0].needed_bytes]')" '[2097152,524288]'
    raifctl apply $VOLUME
    assert_equal "the usage" "$(raifctl usage --json $VOLUME | jq -c '.rules[0] | [.files, .stored_bytes]')" '[1,3145728]'
}

level_6_outlasts_any_pair() {
    local first second
    unmount_volume
    for first in 1 2 3 4 5; do
        for ((second = first + 1; second <= 6; second++)); do
            sed -E "s#/branch/d($first|$second)\$#/gone/d\\1#" $RAIFTAB >/etc/without-two
            RAIFTAB=/etc/without-two mount_volume -o ro
            assert_sample $VOLUME/file 2M
            unmount_volume
        done
    done
}

fsx_runs_through_all_levels() {
    local level fsx moves=0
    new_volume_from < <(
        branches "${BRANCHES[@]}"
        for level in "${LEVELS[@]}"; do rule "to$level" "$level" 'stripe-unit 8K' 'files .never'; done
        rule default 5
    )
    sample_bytes 256K >$VOLUME/file
    fsx -f /src/tests/guest/fsx.toml -N 100000000 -S 6 -P /tmp $VOLUME/file &
    fsx=$!
    for level in "${LEVELS[@]}" "${LEVELS[@]}"; do
        raifctl set $VOLUME/file "to$level"
        eventually "the file has level $level" has_level $VOLUME/file "$level"
        moves=$((moves + 1))
    done
    # It stops by itself only at a wrong byte or an error.
    kill $fsx || fail "fsx ended within $moves moves"
    wait $fsx || true
    cp $VOLUME/file /tmp/last-state
    remount_without d2
    assert_same_bytes $VOLUME/file /tmp/last-state
}

check "files follow a rename, a move, an owner, their size and their use" files_follow_their_rules
check "an idle file moves, and comes back when it is used" idle_files_are_found
check "an edited raiftab moves files only at apply" apply_takes_an_edited_raiftab
check "level 6 reads with every pair of six branches gone" level_6_outlasts_any_pair
check "fsx runs on a file that moves through all six levels" fsx_runs_through_all_levels
finish
