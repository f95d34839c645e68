"""A FUSE server that shows disk images as disk1, disk2 and so on, and gives them faults.

usage: disks.py IMAGE... </dev/fuse

It does for loop devices what device-mapper does in the test machine. A line that is written to the
file `control` names a disk, or `all`, and replaces its fault, also for requests that are waiting:

    disk1 work
    disk1 fail
    disk1 hang
    disk1 delay MILLISECONDS
    disk1 spoil SECTOR:COUNT:dead SECTOR:COUNT:unreadable ...

Reading `control` gives a line for each disk, with its name and the number of waiting requests.
"""

import ctypes
import errno
import math
import os
import select
import stat
import struct
import sys
import time
from dataclasses import dataclass

LOOKUP, FORGET, GETATTR, SETATTR, OPEN, READ, WRITE, STATFS = 1, 2, 3, 4, 14, 15, 16, 17
RELEASE, FSYNC, INIT, INTERRUPT, BATCH_FORGET, FALLOCATE = 18, 20, 26, 36, 42, 43
ASYNC_READ, ATOMIC_O_TRUNC, BIG_WRITES = 1, 1 << 3, 1 << 5
ASYNC_DIO, MAX_PAGES = 1 << 15, 1 << 22
DIRECT_IO, PARALLEL_DIRECT_WRITES = 1, 1 << 6
ROOT, CONTROL, FIRST_DISK = 1, 2, 3
HEADER = struct.Struct("IIQQ16x")
LARGEST, SECTOR, FOREVER = 1 << 20, 512, 1 << 30
PR_SET_IO_FLUSHER = 57

libc = ctypes.CDLL(None, use_errno=True)
libc.fallocate.argtypes = [ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64]


@dataclass
class Request:
    opcode: int
    unique: int
    body: memoryview
    arrival: float


def refuse(code):
    raise OSError(code, os.strerror(code))


def answer(request, handler):
    try:
        code, reply = 0, handler(request)
    except OSError as error:
        code, reply = error.errno, b""
    try:
        os.writev(0, [struct.pack("IiQ", 16 + len(reply), -code, request.unique), reply])
    except FileNotFoundError:
        pass  # Its caller has been killed.


class Disk:
    def __init__(self, path):
        self.image = os.open(path, os.O_RDWR)
        self.size = os.fstat(self.image).st_size
        self.waiting = []
        self.set_fault("work")

    def set_fault(self, fault, *arguments):
        delay, scars = 0, []
        if fault == "hang":
            delay = math.inf
        elif fault == "delay":
            delay = int(arguments[0]) / 1000
        elif fault == "spoil":
            for first, count, kind in (argument.split(":") for argument in arguments):
                is_dead = {"dead": True, "unreadable": False}[kind]
                scars.append((int(first) * SECTOR, (int(first) + int(count)) * SECTOR, is_dead))
        elif fault not in ("work", "fail"):
            raise ValueError(fault)
        self.delay, self.scars, self.has_failed = delay, sorted(scars), fault == "fail"

    def next_due(self):
        return self.waiting[0].arrival + self.delay if self.waiting else math.inf

    def serve_what_is_due(self):
        while self.next_due() <= time.monotonic():
            answer(self.waiting.pop(0), self.serve)

    def serve(self, request):
        if self.has_failed:
            refuse(errno.EIO)
        # An image outlasts no crash of the host, so it needs no flush.
        if request.opcode == FSYNC:
            return b""
        if request.opcode == FALLOCATE:
            offset, length, mode = struct.unpack_from("8xQQI", request.body)
            if libc.fallocate(self.image, mode, offset, length):
                refuse(ctypes.get_errno())
            return b""
        offset, length = struct.unpack_from("8xQI", request.body)
        scars = [scar for scar in self.scars if scar[0] < offset + length and offset < scar[1]]
        if request.opcode == READ:
            return refuse(errno.EIO) if scars else os.pread(self.image, length, offset)
        return self.write(request.body[40:], offset, [scar for scar in scars if scar[2]])

    def write(self, data, offset, dead):
        """The sectors around a dead one are written all the same."""
        done = 0
        for start, end, _ in dead:
            os.pwrite(self.image, data[done : max(done, start - offset)], offset + done)
            done = end - offset
        os.pwrite(self.image, data[done:], offset + done)
        return refuse(errno.EIO) if dead else struct.pack("I4x", len(data))


class Server:
    def __init__(self, paths):
        self.disks = [Disk(path) for path in paths]
        self.names = [f"disk{number + 1}" for number in range(len(paths))]

    def attributes(self, node):
        size = self.disks[node - FIRST_DISK].size if node >= FIRST_DISK else 0
        mode = stat.S_IFDIR | 0o700 if node == ROOT else stat.S_IFREG | 0o600
        return struct.pack("QQ44xII12xI4x", node, size, mode, 1, 4096)

    def look_up(self, name):
        names = ["control", *self.names]
        if name not in names:
            refuse(errno.ENOENT)
        node = CONTROL + names.index(name)
        return struct.pack("4Q8x", node, 0, FOREVER, FOREVER) + self.attributes(node)

    def obey(self, line):
        try:
            name, *fault = line.split()
            for disk in self.disks if name == "all" else [self.disks[self.names.index(name)]]:
                disk.set_fault(*fault)
        except (ValueError, LookupError, TypeError):
            refuse(errno.EINVAL)

    def report(self):
        return "".join(f"{name} {len(it.waiting)}\n" for name, it in zip(self.names, self.disks))

    def serve(self, request, node):
        opcode, body = request.opcode, request.body
        if opcode == INIT:
            flags = ASYNC_READ | ATOMIC_O_TRUNC | BIG_WRITES | ASYNC_DIO | MAX_PAGES
            # The requests of a hung disk must leave room for those of the others.
            return struct.pack("4IHHIIH34x", 7, 31, 0, flags, 65535, 65535, LARGEST, 1, 256)
        if opcode == LOOKUP:
            return self.look_up(bytes(body[:-1]).decode(errors="replace"))
        if opcode in (GETATTR, SETATTR):
            return struct.pack("Q8x", FOREVER) + self.attributes(node)
        if opcode == OPEN:
            return struct.pack("8xI4x", DIRECT_IO | PARALLEL_DIRECT_WRITES)
        if opcode == STATFS:
            return struct.pack("40xIII28x", 4096, 255, 4096)
        if opcode == READ:
            offset, length = struct.unpack_from("8xQI", body)
            return self.report().encode()[offset : offset + length]
        if opcode == WRITE:
            self.obey(bytes(body[40:]).decode(errors="replace"))
            return struct.pack("I4x", len(body) - 40)
        return b"" if opcode == RELEASE else refuse(errno.ENOSYS)

    def receive(self, buffer):
        os.readv(0, [buffer])
        length, opcode, unique, node = HEADER.unpack_from(buffer)
        request = Request(opcode, unique, buffer[HEADER.size : length], time.monotonic())
        if opcode in (READ, WRITE, FSYNC, FALLOCATE) and node >= FIRST_DISK:
            disk = self.disks[node - FIRST_DISK]
            if disk.delay:
                request.body = memoryview(bytes(request.body))
            disk.waiting.append(request)
        elif opcode not in (FORGET, BATCH_FORGET, INTERRUPT):
            answer(request, lambda request: self.serve(request, node))

    def run(self):
        buffer = memoryview(bytearray(LARGEST + 4096))
        while True:
            wait = min((disk.next_due() for disk in self.disks), default=math.inf)
            if wait == math.inf or select.select([0], [], [], max(0, wait - time.monotonic()))[0]:
                self.receive(buffer)
            for disk in self.disks:
                disk.serve_what_is_due()


server = Server(sys.argv[1:])
# Where it is allowed, this keeps the server from waiting for the very writeback that it serves.
libc.prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0)
try:
    server.run()
except OSError as error:
    if error.errno != errno.ENODEV:
        raise
