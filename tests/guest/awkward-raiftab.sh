#!/usr/bin/env bash
# However an editor saved a raiftab, it means the same as a clean one.
# seconds: 25
# ci: fuse

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh

clean_raiftab() {
    branches d1 d2 d3 d4
    rule source 1 'branch-ids d2, d3' 'files ".c"'
    rule default 5 'stripe-unit 16K' 'branch-ids d1,d2,d4'
}

assert_meaning() {
    raifctl lint $RAIFTAB
    mount_volume -o create
    sample_bytes 100K | tee $VOLUME/{main.c,other} >/dev/null
    sync
    assert_layout $VOLUME/main.c 'source 1 d2,d3'
    assert_layout $VOLUME/other 'default 5 d1,d2,d4'
    assert_equal "the stripe unit" "$(file_layout $VOLUME/other .stripe_unit)" 16384
}

# usage: means_the_same FILTER [ARGUMENT]...
means_the_same() {
    start_afresh
    clean_raiftab | "$@" >$RAIFTAB
    [ "$(cksum <$RAIFTAB)" != "$(clean_raiftab | cksum)" ] || fail "the filter changed nothing"
    assert_meaning
}

paths_in_any_script() {
    local disk
    local -A directory=([d1]=диск [d2]=ディスク [d3]='قرص #3, a' [d4]=$'caf\xe9')
    start_afresh
    clean_raiftab >$RAIFTAB
    for disk in "${!directory[@]}"; do
        mkdir "/branch/$disk/${directory[$disk]}"
        LC_ALL=C sed -i "s|/branch/$disk|\"&/${directory[$disk]}\"|" $RAIFTAB
    done
    assert_meaning
    assert_sample "/branch/d3/${directory[d3]}/main.c" 100K
}

pad_to_the_limit() { { cat && head -c 1M /dev/zero | tr '\0' '\n'; } >/tmp/padded && head -c 1M /tmp/padded; }

open_in_an_editor() {
    start_afresh
    clean_raiftab >$RAIFTAB
    assert_meaning 3>>$RAIFTAB
}

check "a byte-order mark" means_the_same sed '1s/^/\xef\xbb\xbf/'
check "CRLF" means_the_same sed 's/$/\r/'
check "tabs and comments" means_the_same sed 's/ /\t/g; s/^/\t/; s/$/\t# why not/'
check "keywords in capitals" means_the_same sed 's/^[a-z-]*/\U&/'
check "no last newline" means_the_same head -c -1
check "exactly 1 MiB long" means_the_same pad_to_the_limit
check "paths in any script" paths_in_any_script
check "still open for writing" open_in_an_editor
finish
