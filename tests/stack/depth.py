"""Checks that no chain of calls in the module can overflow the kernel's stack.

usage: depth.py MODULE

A chain begins where the kernel calls the module, or in the work of a `with_stack`, and it ends at
the next `with_stack`. The frames' sizes come from the unwind tables, and the calls from the x86-64
code. A function whose address is taken, alone or in a vtable, counts as called back below the
function that takes it. That errs towards deep chains.
"""

import functools
import itertools
import re
import subprocess
import sys
from dataclasses import dataclass, field

KIB = 1024
# The kinds of chain, how to tell the first function, and the bytes allowed of the 16 KiB. The
# allocator gets 3.5 KiB below each. A request's calls of `dyn Lower` count as the lower file system's.
KINDS = [
    ("work that asks for stack gets enough", r"with_stack:*<(\d+),", None),
    ("requests leave room for a lower file system", r"work::Job<.*start_with.*::run$", 6 * KIB),
    ("the module's threads fit", r"^volume::daemons::(work|commit)$|work::Job<.*::run$", 12 * KIB),
    (
        "what memory reclaim calls is shallow",
        r"Table<.*>::(evict_inode|free_\w+|(release|invalidate)_folio)$",
        4 * KIB,
    ),
    ("what a write calls through the VFS fits below it", r"cache::Table<.*>::write\w+$", 9 * KIB),
    ("the VFS's calls leave room for nfsd or overlayfs above", "", 10 * KIB),
]
# The kernel calls these, and not the function that takes their address.
CALLED_BY_KERNEL = re.compile(
    r"with_stack:*<|work::Job<.*::run$|threads::run|^volume::daemons::|^<vfs::\w+::Table<.*>::\w+$"
)
NEVER_CALLS_BACK = re.compile(r"stack::run_with|drop_in_place")
# A callback is handed down through so many calls at most.
HANDED_DOWN = 3
# Only walks through the catalog's tree are recursive, and six levels hold more than a petabyte's.
RECURSION = 6
SHOWN = 3
DIRECT_CALL = re.compile(r"\t(?:call|j\w+) +(\w+) <[^+]*>$")
WORD = 8


@dataclass(eq=False)
class Function:
    name: str
    frame: int = WORD
    calls: set = field(default_factory=set)
    callbacks: set = field(default_factory=set)
    calls_back: bool = False

    def note_indirect_call(self):
        self.calls_back = not NEVER_CALLS_BACK.search(self.name)


def lines_of(*command):
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()


class Module:
    def __init__(self, path):
        self.at, self.named, self.pointers = {}, {}, {}
        self.read_symbols(path)
        self.read_frames(path)
        self.read_pointers(path)
        self.read_calls(path)

    def read_symbols(self, path):
        plain, readable = (lines_of("objdump", "-t", *how, path) for how in ([], ["-C"]))
        for line, other in zip(plain, readable):
            if " F .text\t" in line:
                name = other.split("\t")[1].split(" ", 1)[1].removeprefix(".hidden ")
                name = re.sub(r"raif::(raif_core::layers::)?", "", name)
                function = self.at.setdefault(int(line[:16], 16), Function(name))
                self.named[line.split()[-1]] = function

    def read_frames(self, path):
        function = None
        for line in lines_of("readelf", "--debug-dump=frames-interp", path):
            if start := re.search(r" FDE .* pc=(\w+)\.\.", line):
                function = self.at.get(int(start[1], 16))
            elif function and (row := re.match(r"\w{16} rsp\+(\d+)", line)):
                function.frame = max(function.frame, int(row[1]))

    def function_of(self, target, bias=0):
        symbol, offset = re.fullmatch(r"(.*?)([+-]0x\w+)?", target).groups("0")
        if symbol == ".text":
            return self.at.get(int(offset, 16) + bias)
        return self.named.get(symbol)

    def read_pointers(self, path):
        for line in lines_of("objdump", "-r", "--section=.rodata", path):
            if pointer := re.match(r"(\w+) R_X86_64_64 +(\S+)", line):
                self.pointers[int(pointer[1], 16)] = self.function_of(pointer[2])
        dump = lines_of("objdump", "-s", "--section=.rodata", path)
        self.constants = bytes.fromhex("".join(it[1:].split(" ", 1)[1][:35] for it in dump[4:]))

    def methods_of(self, vtable):
        """A vtable has a destructor, a size and an alignment, and then its methods."""
        slot = vtable + 3 * WORD
        if int.from_bytes(self.constants[slot - WORD : slot], "little") not in (1, 2, 4, 8, 16):
            return
        while (method := self.pointers.get(slot)) and "drop_in_place" not in method.name:
            yield method
            slot += WORD

    def read_calls(self, path):
        function = None
        code = lines_of("objdump", "-dr", "--no-show-raw-insn", "--section=.text", path)
        for line, following in itertools.pairwise([*code, ""]):
            if start := re.match(r"(\w{16}) <", line):
                function = self.at.get(int(start[1], 16))
            elif not function:
                continue
            elif relocation := re.search(r"R_X86_64_(\w+)\t(\S+)", line):
                self.note_relocation(function, *relocation.groups())
            elif "\tcall   *" in line:
                function.note_indirect_call()
            elif "R_X86_64_" not in following and (call := DIRECT_CALL.search(line)):
                function.calls.add(self.at.get(int(call[1], 16)))
        for function in self.at.values():
            function.calls.discard(None)
            function.callbacks = {
                it for it in function.callbacks if it and not CALLED_BY_KERNEL.search(it.name)
            }
        for function in self.at.values():
            if any(function in callee.calls for callee in function.calls):
                function.frame *= RECURSION

    def note_relocation(self, function, kind, target):
        if target.startswith("__x86_indirect_thunk"):
            function.note_indirect_call()
        elif kind == "PLT32":
            function.calls.add(self.function_of(target, bias=4))
        elif target.startswith(".rodata+"):
            function.callbacks.update(self.methods_of(int(target.split("+")[1], 16)))
        elif kind == "32S":
            function.callbacks.add(self.function_of(target))


def size_of(chain):
    return sum(function.frame for function in chain)


def longest(chains):
    return max(chains, key=size_of, default=())


@functools.cache
def way_to_callback(function, calls_left=HANDED_DOWN):
    """The deepest chain from this function to an indirect call, if it has one."""
    callees = function.calls - {function} if calls_left else ()
    below = longest(way_to_callback(callee, calls_left - 1) for callee in callees)
    return (function, *below) if below or function.calls_back else ()


class Search:
    def __init__(self):
        self.known = {}

    def deepest(self, function):
        if function not in self.known:
            # A chain that comes back to it ends there.
            self.known[function] = ()
            way = way_to_callback(function)
            chains = [(function, *self.deepest(it)) for it in in_order(function.calls)]
            chains += [(*way, *self.deepest(it)) for it in in_order(function.callbacks) if way]
            self.known[function] = longest([(function,), *chains])
        return self.known[function]


def in_order(functions):
    return sorted(functions, key=lambda function: function.name)


def main(path):
    sys.setrecursionlimit(10000)
    functions, search, has_failed = in_order(Module(path).at.values()), Search(), False
    left = set(functions) - {it for function in functions for it in function.calls}
    left -= {it for function in functions for it in function.callbacks}
    for title, pattern, limit in KINDS:
        chains = []
        for function in in_order(left):
            if match := re.search(pattern, function.name):
                left.remove(function)
                chains.append((search.deepest(function), limit or int(match[1]) * KIB))
        chains.sort(key=lambda it: it[1] - size_of(it[0]))
        # Finding none, or only shallow ones, would mean that the code was not understood.
        is_sound = any(size_of(chain) > KIB for chain, _ in chains)
        too_deep = [(chain, most) for chain, most in chains if size_of(chain) > most]
        for chain, most in too_deep[:SHOWN] or chains[:1]:
            print(f"{size_of(chain)} of {most} bytes:")
            print(*(f"{it.frame:6} {it.name[:150]}" for it in chain), sep="\n")
        print("PASS" if is_sound and not too_deep else "FAIL", " 0.0 s ", title)
        has_failed |= bool(too_deep) or not is_sound
    return has_failed


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
