#!/usr/bin/env bash
# A volume of format 1, with every level and a pending log, opens whole.
# seconds: 35
# ci: module fuse
# machine: --size 64M

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/format-1/describe.sh
. /src/tests/format-1/describe.sh

unpack_fixture() {
    write_raiftab
    start_afresh
    tar --extract --xattrs --numeric-owner --directory /branch --file /src/tests/format-1/branches.tar.xz
}

assert_whole() { assert_same_lines "the tree in $1" "$(describe "$1")" "$(</src/tests/format-1/listing)"; }

extract_opens_it() {
    unpack_fixture
    raifctl extract $RAIFTAB /tmp/out
    assert_whole /tmp/out
}

mount_opens_it() {
    local level
    unpack_fixture
    mount_volume
    assert_whole $VOLUME
    for level in 0 1 4 5 6 01; do
        assert_equal "the level" "$(file_layout $VOLUME/level-$level/large .level)" $level
        grep -q overwritten $VOLUME/level-$level/large
    done
    assert_equal "the pin" "$(file_layout $VOLUME/pinned .rule)" level-6
    raifctl scrub $VOLUME
    assert_equal "the mismatches" "$(volume_status '[.branches[].mismatches] | add')" 0
    unmount_volume
    raifctl fsck $RAIFTAB
}

# The compatible, read-only and incompatible flags in the first slots of all labels.
features() { for label in /branch/*/.raif/label; do od -An -tu8 -j20 -N24 -w24 "$label"; done | sort -u | xargs; }

upgrade_converts_the_checksums() {
    local written
    unpack_fixture
    mount_volume
    sample_bytes 100K >$VOLUME/new
    raifctl apply $VOLUME
    assert_contains "the status" "$(raifctl status $VOLUME)" "raifctl upgrade $VOLUME"
    remount_volume
    assert_equal "the features before the upgrade" "$(features)" '0 0 0'

    assert_contains "the output" "$(raifctl upgrade $VOLUME)" 'is upgraded' "raifctl apply $VOLUME"
    assert_equal "the features after it" "$(features)" '1 0 1'
    assert_equal "a second upgrade" "$(raifctl upgrade --json $VOLUME | jq .upgraded)" false
    assert_at_least "the files to convert" "$(raifctl apply --dry-run --json $VOLUME | jq .converted_files)" 7
    written=$(volume_status '[.branches[].written_bytes] | add')
    raifctl apply $VOLUME
    assert_equal "the bytes written" "$(volume_status '[.branches[].written_bytes] | add')" "$written"
    assert_equal "the features after apply" "$(features)" '0 0 1'

    assert_sample $VOLUME/new 100K
    rm $VOLUME/new
    remount_volume
    assert_whole $VOLUME
    assert_equal "the mismatches" "$(volume_status '[.branches[].mismatches] | add')" 0
    unmount_volume
    raifctl fsck $RAIFTAB
    raifctl extract $RAIFTAB /tmp/upgraded
    assert_whole /tmp/upgraded
}

# Gives both slots of each label version 2, and the checksum that goes with that.
raise_version() {
    perl -e 'for my $path (@ARGV) { open my $file, "+<", $path or die; for my $slot (0, 8192) {
        sysseek $file, $slot + 12, 0;
        sysread $file, my $bytes, 8180;
        substr($bytes, 4, 4) = pack "V", 2;
        my $sum = 0xffffffff;
        for my $byte (unpack "C*", substr $bytes, 0, 4 + unpack "V", $bytes) {
            $sum ^= $byte;
            $sum = $sum >> 1 ^ ($sum & 1) * 0x82f63b78 for 1 .. 8;
        }
        sysseek $file, $slot + 8, 0;
        syswrite $file, pack("V", $sum ^ 0xffffffff) . $bytes;
    } }' /branch/*/.raif/label
}

newer_format_is_refused() {
    unpack_fixture
    raise_version
    assert_mount_refused 'format version 2' -o create
    assert_refused 'format version 2' raifctl extract $RAIFTAB /tmp/newer
    assert_refused 'format version 2' raifctl fsck --repair $RAIFTAB
}

check "extract copies it out" extract_opens_it
check "a mount recovers it, and a scrub finds nothing wrong" mount_opens_it
check "it keeps its format until an upgrade, and apply then converts its checksums" upgrade_converts_the_checksums
check "a newer format is refused by name" newer_format_is_refused
finish
