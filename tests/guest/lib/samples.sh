# shellcheck shell=bash
# Data to store and to compare with, which scripts/buildenv/samples has made on the host.

TREE_ARCHIVE=/src/build/samples/tree.tar
LARGE_FILE=/src/build/samples/large

# usage: sample_bytes COUNT [VARIANT]
# Prints bytes that look random. Variants from 0 to 99 differ from each other in every block.
sample_bytes() {
    dd if=$LARGE_FILE bs=1M iflag=skip_bytes,count_bytes skip=$((${2:-0} * 1000003)) count="$1" status=none
}

# usage: assert_sample FILE COUNT [VARIANT]
assert_sample() {
    cmp "$1" <(sample_bytes "${@:2}") || fail "$1 does not hold what was written"
}

# Unpacks the archive on standard input.
unpack_tree() { tar --extract --blocking-factor 512 --read-full-records --directory "$1"; }

copy_samples() {
    mkdir "$1/tree"
    unpack_tree "$1/tree" <$TREE_ARCHIVE
    cp $LARGE_FILE "$1/large"
}

# Compares every byte, name, mode, owner, time and link target.
assert_samples() {
    tar --compare --blocking-factor 512 --directory "$1/tree" --file $TREE_ARCHIVE ||
        fail "the tree in $1 differs from the one copied in"
    assert_same_lines "the listing of $1/tree" \
        "$(find "$1/tree" ! -type d -printf '%P\n' | LC_ALL=C sort)" "$(</src/build/samples/tree.names)"
    assert_same_bytes "$1/large" $LARGE_FILE
}
