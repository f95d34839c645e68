"""Uses a level 5 volume, and meanwhile spoils sectors of its pieces and of RAIF's own files.

usage: sectors.py VOLUME COUNT SEED ROUNDS DISK...

Each disk is mounted at /branch/DISK, from the device of that name in /dev/mapper. No two bad
sectors lie in one row, or in one page of two copies. The files' contents are left in /tmp/expected.

btrfs can give a freed, unreadable sector to a row that has a bad one already. Level 5 cannot make
up for both, so a rare seed fails there with EIO.
"""

import fcntl
import os
import random
import re
import struct
import subprocess
import sys
from pathlib import Path

BLOCK = 4096
SECTORS = BLOCK // 512
PAGE_BLOCKS = 4
FS_IOC_FIEMAP, FIEMAP_FLAG_SYNC, FIEMAP_EXTENT_UNWRITTEN = 0xC020660B, 1, 0x800
# Unknown, delayed, encoded, unaligned or inline.
FIEMAP_NO_PLACE = 0x2 | 0x4 | 0x8 | 0x100 | 0x200

volume, count, seed, rounds = Path(sys.argv[1]), *map(int, sys.argv[2:5])
disks = sys.argv[5:]
rng = random.Random(seed)


def run(*command):
    return subprocess.run(command, text=True, check=True, stdout=subprocess.PIPE).stdout


def written_blocks(path):
    """The blocks of a file that have been written, each with its file system's address."""
    most = 512
    request = bytearray(
        struct.pack("QQIIII", 0, 2**63, FIEMAP_FLAG_SYNC, 0, most, 0) + bytes(56 * most)
    )
    with open(path, "rb") as file:
        fcntl.ioctl(file, FS_IOC_FIEMAP, request)
    blocks = []
    for index in range(struct.unpack_from("I", request, 20)[0]):
        start, address, length, flags = struct.unpack_from("QQQ16xI", request, 32 + 56 * index)
        if not flags & (FIEMAP_NO_PLACE | FIEMAP_EXTENT_UNWRITTEN):
            blocks += [
                ((start + step) // BLOCK, address + step) for step in range(0, length, BLOCK)
            ]
    return blocks


def address_map(disk):
    """The start, length and place on the disk of each range of a file system's addresses."""
    if run("stat", "--file-system", "--format=%T", f"/branch/{disk}").strip() != "btrfs":
        return [(0, 2**63, 0)]
    tree = run("btrfs", "inspect-internal", "dump-tree", "-t", "chunk", f"/dev/mapper/{disk}")
    found = re.findall(r"CHUNK_ITEM (\d+)\).*?length (\d+).*?devid 1 offset (\d+)", tree, re.DOTALL)
    return [tuple(map(int, chunk)) for chunk in found]


class Scars:
    def __init__(self):
        self.kinds = {disk: {} for disk in disks}
        self.taken = set()

    def candidates(self, disk, is_own):
        """The files of a disk, by their paths below .raif."""
        private = Path(f"/branch/{disk}/.raif")
        patterns = ["label", "tree", "root.?", "log.?", "stage.?"] if is_own else ["pieces/*/*"]
        return [
            (path, path.relative_to(private))
            for pattern in patterns
            for path in sorted(private.glob(pattern))
        ]

    def add(self, wanted):
        maps = {disk: address_map(disk) for disk in disks}
        while wanted:
            disk, is_own = rng.choice(sorted(disks)), rng.random() < 0.4
            path, name = rng.choice(self.candidates(disk, is_own))
            # Logs and stages are filled from their start.
            blocks = written_blocks(path)[: 32 if name.stem in ("log", "stage") else None]
            if not blocks:
                continue
            block, address = rng.choice(blocks)
            # A label's copies are its two slots.
            unit = (
                (disk, name)
                if name.stem == "label"
                else (name, block // (PAGE_BLOCKS if is_own else 1))
            )
            start, _, place = next(one for one in maps[disk] if 0 <= address - one[0] < one[1])
            sector = (address - start + place) // 512
            if unit in self.taken or sector in self.kinds[disk]:
                continue
            self.taken.add(unit)
            # A block of a stage that takes writes and then cannot be read could end up in any row.
            self.kinds[disk][sector] = (
                "dead" if name.stem == "stage" else rng.choice(["dead", "unreadable"])
            )
            print(f"{disk}: block {block} of {name} is {self.kinds[disk][sector]}")
            wanted -= 1
        for disk in disks:
            self.load(disk)

    def load(self, disk):
        scars = [f"{sector}:{SECTORS}:{kind}" for sector, kind in sorted(self.kinds[disk].items())]
        script = '. /src/tests/guest/lib/disks.sh; spoil_sectors "$@"'
        run("bash", "-ec", script, "bash", disk, *scars)


class Programs:
    def __init__(self):
        self.files = {}
        for size in [700_001, 1_500_000, 2 << 20, 10_000, 90_000, 4096]:
            self.create(size)

    def create(self, size):
        name = f"file{len(self.files)}"
        self.files[name] = bytearray()
        self.write(name, 0, size)

    def write(self, name, offset, length):
        data = rng.randbytes(length)
        self.files[name][offset : offset + length] = data
        file = os.open(volume / name, os.O_WRONLY | os.O_CREAT)
        assert os.pwrite(file, data, offset) == length
        if rng.random() < 0.7:
            os.fsync(file)
        os.close(file)

    def read(self, name):
        with open(volume / name, "rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            assert file.read() == self.files[name], f"{name} has the wrong bytes"

    def work(self):
        for _ in range(12):
            name, choice = rng.choice(sorted(self.files)), rng.random()
            size, length = len(self.files[name]), rng.choice([100, 4096, 30_000, 400_000])
            if choice < 0.55:
                self.write(name, rng.randrange(size), length)
            elif choice < 0.7:
                self.write(name, size, length)
            elif choice < 0.8:
                self.create(length)
            else:
                self.read(name)


programs, scars = Programs(), Scars()
for done in range(rounds):
    run("sync")
    programs.work()
    run("sync")
    scars.add(count * (done + 1) // rounds - count * done // rounds)
    programs.work()
for name, data in programs.files.items():
    programs.read(name)
    # Every bad sector of a piece is met by a write too.
    programs.write(name, 0, len(data))
run("sync")
Path("/tmp/expected").mkdir()
for name, data in programs.files.items():
    Path("/tmp/expected", name).write_bytes(data)
