# shellcheck shell=bash
# Finds pages of the catalog on a disk, and spoils them.

# usage: number_in FILE OFFSET BYTES
number_in() { echo $(($(od --address-radix n --format "u$3" --skip-bytes "$2" --read-bytes "$3" "$1"))); }

# Prints the address of the page at the top of the tree.
top_page() {
    local private=/branch/d1/.raif
    number_in $private/root.$(($(number_in $private/root.1 16 8) > $(number_in $private/root.0 16 8))) 34 4
}

# Prints the address of the first leaf that starts within a table. The tree must have two heights.
leaf_of() {
    local private=/branch/d1/.raif top count index
    top=$(($(top_page) * 16384))
    count=$(number_in $private/tree $((top + 6)) 2)
    for ((index = 0; index < count; index++)); do
        [ "$(number_in $private/tree $((top + 8 + 20 * index)) 1)" = "$1" ] || continue
        number_in $private/tree $((top + 8 + 20 * count + 17 * index)) 4
        return
    done
    fail "no leaf starts in table $1"
}

# usage: spoil_tree DISK PAGE BLOCK
# That block of the page takes writes, but cannot be read.
spoil_tree() {
    local block size
    detach_disks "$1"
    size=$(dumpe2fs -h "/dev/mapper/$1" 2>/dev/null | sed -n 's/^Block size: *//p')
    block=$(debugfs -R "bmap /.raif/tree $((($2 * 4 + $3) * 4096 / size))" "/dev/mapper/$1" 2>/dev/null)
    spoil_sectors "$1" $((block * size / 512)):1:unreadable
    attach_disk "$1"
}
