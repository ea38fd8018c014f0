"""Runs on the host what the compilers make for a GPU: PTX, translated line by line to C++.

This reaches what the sources cannot: inline assembly, and numba.cuda's stages with their arguments
as a GPU gets them. It also counts the warps' visits to each basic block, for bench/kernels.py.
"""

import re
from functools import cache

from host_runtime import HostRuntime
from toolchain import AMPERE, compile_file, compile_stage, entries

from gpu_stereo.backends.cuda.launch import tile_grid
from gpu_stereo.backends.cuda.stages import flattened

TYPES = {"f32": "float", "pred": "bool"} | {
    f"{kind}{size}": f"{'' if kind == 's' else 'u'}int{size}_t"
    for kind in "sub"
    for size in (8, 16, 32, 64)
}
SPECIAL = {"%tid": "threadIdx", "%ctaid": "blockIdx", "%ntid": "host::block_size"}
RELATIONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
ROUNDINGS = {"rmi": "floorf", "rpi": "ceilf", "rzi": "truncf", "rni": "rintf"}
FORMULAS = {
    "mov": "{0}",
    "cvta": "{0}",
    "add": "wrapping({0}) + {1}",
    "sub": "wrapping({0}) - {1}",
    "mul": "wrapping({0}) * {1}",
    "mul.wide": "(int64_t){0} * {1}",
    "mul.hi": "(uint64_t)((__int128){0} * {1} >> {size})",
    "mad": "wrapping({0}) * {1} + {2}",
    "mad.wide": "(int64_t){0} * {1} + {raw[2]}",
    "fma": "fmaf({0}, {1}, {2})",
    "div": "{0} / {1}",
    "rem": "{0} % {1}",
    "rcp": "1.f / {0}",
    "sqrt": "sqrtf({0})",
    "neg": "-wrapping({0})",
    "abs": "magnitude({0})",
    "min": "least({0}, {1})",
    "max": "most({0}, {1})",
    "and": "{0} & {1}",
    "or": "{0} | {1}",
    "xor": "{0} ^ {1}",
    "not": "~{raw[0]}",
    "shl": "(uint32_t){raw[1]} < {size} ? {raw[0]} << (uint32_t){raw[1]} : 0",
    "shr": "(uint64_t)((__int128){0} >> min((uint32_t){raw[1]}, 64u))",
    "selp": "{raw[2]} & 1 ? {0} : {1}",
    "popc": "__builtin_popcountll({0})",
    "clz": "({0} ? __builtin_clzll({0}) : 64) - 64 + {size}",
    "bfind.shiftamt": "{0} ? __clz({0}) : -1",
    "brev": "reversed({0})",
    "bfi": "inserted({0}, {1}, {2}, {3})",
    "bfe": "extracted({0}, {1}, {2})",
    "prmt": "permuted({0}, {1}, {2})",
    "dp4a": "__dp4a({0}, {1}, {2})",
    "vabsdiff4": "__vabsdiffu4({0}, {1})",
    "shfl.idx": "__shfl_sync({3}, {0}, {1})",
    "shfl.bfly": "__shfl_xor_sync({3}, {0}, {1})",
    "shfl.up": "__shfl_up_sync({3}, {0}, {1})",
    "shfl.down": "__shfl_down_sync({3}, {0}, {1})",
    "vote.any": "__any_sync({raw[1]}, {0})",
    "vote.ballot": "__ballot_sync({raw[1]}, {raw[0]} & 1)",
    "atom.add": "atomicAdd(({kind}*)({raw[0]}), {1})",
    "atom.max": "atomicMax(({kind}*)({raw[0]}), {1})",
    "atom.cas": "atomicCAS((int*)({raw[0]}), {1}, {2})",
}
CONTROL = {
    "ret": "return",
    "bra": "goto {}",
    "bar": "__syncthreads()",
    "nanosleep": "__nanosleep(0)",
    "trap": "__trap()",
}


def _operand(text):
    text = re.sub(r"%(?:n?tid|ctaid)", lambda found: SPECIAL[found[0]], text.strip("[]"))
    text = re.sub(r"^0f([0-9A-F]{8})$", r"0x\1", text).replace("%", "")
    return f"uint64_t({text})"


def _memory(name, modifiers, kind, operands):
    values, address = operands if name == "ld" else operands[::-1]
    base = "space + " if "shared" in modifiers else ""
    places = enumerate(re.findall(r"[^{}, ]+", values))
    # Like a GPU, fault where a vector is not aligned as a whole.
    count = values.count(",") + 1
    pointer = f"{kind}* at = aligned<{kind}, {count}>({base}{_operand(address)}); "
    if name == "ld":
        return pointer + "; ".join(f"{value[1:]} = word(at[{i}])" for i, value in places)
    return pointer + "; ".join(f"at[{i}] = as<{kind}>({_operand(v)})" for i, v in places)


def _comparison(relation, a, b):
    unordered = f"({a} != {a} || {b} != {b})"
    if relation in ("nan", "num"):
        return ("" if relation == "nan" else "!") + unordered
    ordered = f"{a} {RELATIONS[relation[:2]]} {b}"
    return f"{unordered} || {ordered}" if relation[2:] else f"!{unordered} && {ordered}"


def _statement(instruction):
    opcode, _, rest = instruction.replace("\t", " ").partition(" ")
    operands = re.findall(r"\{.*?\}|[^, ]+", rest)
    name, *modifiers = opcode.split(".")
    if name in CONTROL:
        return CONTROL[name].format(*operands)
    kind = TYPES[modifiers[-1]]
    if name in ("ld", "st"):
        return _memory(name, modifiers, kind, operands)
    if "{" in rest:  # A word made of two halves, or split into them.
        half, (low, high) = int(modifiers[-1][1:]) // 2, re.findall(r"\{(.*), *(.*)\}", rest)[0]
        if operands[0].startswith("{"):
            whole = _operand(operands[1])
            low, high = (each.lstrip("%") for each in (low, high))
            return f"uint64_t _, tmp; {high} = {whole} >> {half}, {low} = {whole}"
        return f"{operands[0][1:]} = inserted({_operand(high)}, {_operand(low)}, {half}, {half})"
    raw = [_operand(each) for each in operands[1:]]
    typed = [f"as<{kind}>({each})" for each in raw]
    if name == "setp":
        value = _comparison(modifiers[0], *typed)
    elif name == "cvt":
        value = f"converted<{TYPES[modifiers[-2]]}>({ROUNDINGS.get(modifiers[0], '')}({typed[0]}))"
    else:
        key = next((f"{name}.{m}" for m in modifiers if f"{name}.{m}" in FORMULAS), name)
        value = FORMULAS[key].format(*typed, raw=raw, kind=kind, size=modifiers[-1][1:])
    if (
        "sat" in modifiers
        and TYPES.get(modifiers[-2] if name == "cvt" else modifiers[-1]) == "float"
    ):
        value = f"fminf(fmaxf({value}, 0.f), 1.f)"
    return f"{operands[0].partition('|')[0][1:]} = word({value})"


def basic_blocks(body):
    """A kernel's lines, cut before each label and after each branch."""
    blocks = [[]]
    for line in body.splitlines():
        if re.match(r"\$\w+:", line):
            blocks.append([])
        blocks[-1].append(line)
        if re.search(r"\sbra\b", line):
            blocks.append([])
    return blocks


@cache
def translated(ptx, name):
    parameters, body = entries(ptx)[name]
    lines = ['#include "host_ptx.h"', "static void kernel(void** p) {"]
    lines += [f"const void* {each} = p[{i}];" for i, (_, each) in enumerate(parameters)]
    lines += [f"uint64_t {each} = 0;" for each in sorted(set(re.findall(r"%([a-z]+\d+)", body)))]
    shared = 0
    for variable, size in re.findall(r"\.shared \.align \d+ \.b8 (\w+)\[(\d+)\]", body):
        lines.append(f"const int {variable} = {shared};")
        shared += -(-int(size) // 16) * 16
    if shared:
        lines.append(f"alignas(16) __shared__ char all[{shared}]; auto space = (uint64_t)all;")
    blocks = basic_blocks(body)
    for number, block in enumerate(blocks):
        text = re.sub(r"//.*|\.(reg|shared|pragma) .*?;", "", "\n".join(block))
        label, text = re.match(r"(\$\w+:)?(.*)", text, flags=re.S).groups("")
        lines.append(f"{label} host::self->visits[{number}]++;")
        for negated, guard, instruction in re.findall(r"(?:@(!?)%(\w+)\s+)?([a-z][^;]*);", text):
            condition = f"if ({negated}({guard} & 1)) " if guard else ""
            lines.append(f"{condition}{{ {_statement(instruction)}; }}")
    return "\n".join([*lines, "}", f'host::Kernel entry("{name}", kernel, {len(blocks)});', ""])


class PtxRuntime(HostRuntime):
    name = "PTX on the host"
    compile_file, compile_stage = staticmethod(compile_file), staticmethod(compile_stage)

    def __init__(self, seed=0, resident=6):
        super().__init__(seed, resident, flags=())

    def launch(self, kernel, grid, block, values):
        self.run_compiled(self.compile_file(kernel.file, AMPERE), kernel.name, grid, block, values)

    def run(self, stage, shape, arguments):
        kinds, values = flattened(stage, shape, arguments)
        compiled = self.compile_stage(stage, kinds)
        self.run_compiled(compiled, *entries(compiled.ptx), *tile_grid(shape), values)

    def run_compiled(self, compiled, name, grid, block, values):
        return self.execute(translated(compiled.ptx, name), name, grid, block, values)
