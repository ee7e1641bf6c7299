"""Translates PTX kernels to C and builds them.

Whatever it does not know is an error, never a guess.
"""

import ctypes
import os
import re
import subprocess
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path

INFIX = {
    "add": "+",
    "sub": "-",
    "mul": "*",
    "div": "/",
    "rem": "%",
    "and": "&",
    "or": "|",
    "xor": "^",
}
COMPARE = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
TYPE = r"[usb](?:8|16|32|64)|f32|f64|pred"


class Unsupported(Exception):
    pass


@dataclass(frozen=True)
class Kernel:
    name: str
    sizes: tuple  # of the parameters, in bytes
    most_threads: int
    body: str


def parse(ptx):
    kernels = {}
    pattern = r"\.entry (\w+)\((.*?)\)(.*?)\n\{\n(.*?)\n\}"
    for name, parameters, directives, body in re.findall(
        pattern, re.sub(r"//.*", "", ptx), re.DOTALL
    ):
        declared = re.findall(r"\.[usbf](\d+)\b[^,]*?_param_\d+(?:\[(\d+)])?", parameters)
        sizes = tuple(int(bits) // 8 * int(count or 1) for bits, count in declared)
        limit = re.search(r"\.maxntid (\d+)", directives)
        kernels[name] = Kernel(name, sizes, int(limit[1]) if limit else 1024, body)
    return kernels


def c_type(kind):
    return "u8" if kind == "pred" else kind.replace("b", "u")


def read(operand, kind, flush=False):
    """Registers hold bits; this gives an operand's value as `kind`."""
    if re.fullmatch(r"0[fd][0-9A-F]+", operand):
        operand = f"0x{operand[2:]}ull"
    elif re.fullmatch(r"-?(\d+|0x[0-9A-F]+)U?", operand):
        operand = operand.rstrip("U") + "ull"
    elif m := re.fullmatch(r"\w+_param_(\d+)", operand):
        operand = f"launch->parameters[{m[1]}]"
    elif re.fullmatch(r"%\w+(\.x)?", operand):
        operand = operand[1:].removesuffix(".x")
    else:
        raise Unsupported(f"operand {operand}")
    if kind == "pred":
        return f"({operand} & 1)"
    if kind[0] != "f":
        return f"({c_type(kind)})({operand})"
    return f"ftz(as_f32({operand}))" if flush and kind == "f32" else f"as_{kind}({operand})"


def write(register, kind, value, flush=False):
    if kind[0] == "f":
        value = f"bits_{kind}({'ftz' if flush and kind == 'f32' else ''}({value}))"
    else:
        value = f"({c_type(kind)})({value})"
    return f"{register[1:]} = {value};"


def place(operand, space, size, access):
    base, offset = re.fullmatch(r"\[(%?\w+)(?:\+(-?\d+))?]", operand).groups("0")
    if space == "param":
        return f"({read(base, 'u64')} + {offset})"
    return f"checked({base[1:]} + {offset}, {size}, {access}, __COUNTER__)"


def memory(opcode, operands):
    if m := re.fullmatch(rf"(ld|st)\.(global|param)(?:\.nc)?(?:\.v(\d))?\.({TYPE})", opcode):
        kind = c_type(m[4].replace("f", "u"))
        address, values = (
            (operands[-1], operands[:-1]) if m[1] == "ld" else (operands[0], operands[1:])
        )
        moves = [
            write(value, kind, f"at[{i}]") if m[1] == "ld" else f"at[{i}] = {read(value, kind)};"
            for i, value in enumerate(values)
        ]
        size = int(kind[1:]) // 8 * len(values)
        pointer = place(address, m[2], size, m[1].upper())
        return f"{{ {kind}* at = ({kind}*){pointer}; {' '.join(moves)} }}"
    if m := re.fullmatch(r"atom\.global\.(add|cas|max)\.([usb](?:32|64))", opcode):
        kind = c_type(m[2])
        values = [read(each, m[2]) for each in operands[2:]]
        change = {
            "add": f"*at += {values[0]};",
            "max": f"if (old < {values[0]}) *at = {values[0]};",
            "cas": f"if (old == {values[0]}) *at = {values[-1]};",
        }[m[1]]
        start = (
            f"{kind}* at = {place(operands[1], 'global', int(kind[1:]) // 8, 'ATOM')}; {kind} old "
            "= *at;"
        )
        return f"{{ {start} {change} {write(operands[0], kind, 'old')} }}"
    return None


def arithmetic(opcode, operands):
    m = re.fullmatch(rf"(\w+)((?:\.[a-z]+)*?)(\.ftz)?(?:\.({TYPE}))?\.({TYPE})", opcode)
    if not m:
        return None
    name = m[1]
    mode = m[2][1:]
    flush = bool(m[3])
    result = m[4] or m[5]
    kind = m[5]
    if name in ("mov", "selp", "cvta"):
        result = kind = kind.replace("f", "u")
    a, b, c = [*(read(each, kind, flush) for each in operands[1:]), None, None][:3]
    real = kind[0] == "f"
    suffix = "f" * (kind == "f32")
    bits = 1 if kind == "pred" else int(kind[1:])

    if name == "mov" or opcode == "cvta.to.global.u64":
        value = a
    elif name == "selp":
        value = f"{read(operands[3], 'pred')} ? {a} : {b}"
    elif name == "setp" and mode.removesuffix("u") in COMPARE:
        result = "pred"
        value = f"{a} {COMPARE[mode[:2]]} {b}"
        if real:
            value = f"isunordered({a}, {b}) ? {int(mode.endswith('u'))} : {value}"
    elif name == "setp" and mode in ("nan", "num"):
        result = "pred"
        value = f"isunordered({a}, {b}) == {int(mode == 'nan')}"
    elif name == "shf" and mode in ("l.wrap", "r.wrap"):
        both = f"((u64){b} << 32 | {a})"
        value = f"{both} << ({c} & 31) >> 32" if mode[0] == "l" else f"{both} >> ({c} & 31)"
    elif name == "cvt" and real and result[0] == "s" and mode == "rzi":
        value = f"clamp_{result}({a})"
    elif name == "cvt" and mode in ("", "rn") and (result[0] == "f" or not real):
        value = a
    elif name in ("mul", "mad") and mode == "wide":
        result = f"{kind[0]}{2 * bits}"
        value = f"({result}){a} * {b}" + (f" + {read(operands[3], result)}" if c else "")
    elif name == "mul" and mode == "hi":
        value = f"({'unsigned ' * (kind[0] == 'u')}__int128){a} * {b} >> {bits}"
    elif name == "mad" and mode == "lo":
        value = f"{a} * {b} + {c}"
    # A float operation without a rounding mode may be fused by the assembler, so it is refused.
    elif name in INFIX and mode == ("rn" if real else "lo" * (name == "mul")):
        value = f"{a} {INFIX[name]} {b}"
    elif name in ("fma", "sqrt") and mode == "rn":
        value = f"{name}{suffix}({', '.join(filter(None, (a, b, c)))})"
    elif name == "rcp" and mode == "rn":
        value = f"1 / {a}"
    elif mode:
        return None
    elif name in ("min", "max"):
        value = (
            f"f{name}{suffix}({a}, {b})"
            if real
            else f"{a} {'<' if name == 'min' else '>'} {b} ? {a} : {b}"
        )
    elif name == "popc":
        result = "u32"
        value = f"__builtin_popcountll({a})"
    elif name == "bfi":
        at, width = (f"({read(each, 'u32')} & 255)" for each in operands[3:])
        value = f"insert_bits({a}, {b}, {at}, {width})"
    elif name == "bfe" and kind[0] == "u":
        at, width = (f"({read(each, 'u32')} & 255)" for each in operands[2:])
        value = f"{at} >= {bits} ? 0 : {a} >> {at} & low_mask({width})"
    elif name == "abs":
        value = f"fabs{suffix}({a})" if real else f"{a} < 0 ? -{a} : {a}"
    elif name in ("neg", "not"):
        value = ("-" if name == "neg" else "!" if kind == "pred" else "~") + a
    elif name in ("shl", "shr"):
        by = read(operands[2], "u32")
        past = f"{a} >> {bits - 1}" if kind[0] == "s" else "0"
        value = f"{by} >= {bits} ? {past} : {a} {'<<' if name == 'shl' else '>>'} {by}"
    else:
        return None
    return write(operands[0], result, value, flush)


def halves(opcode, operands, splits):
    """A move between a 64-bit register and two of 32 bits, the lower first."""
    if opcode != "mov.b64" or len(operands) != 3:
        return None
    if splits:
        low, high, whole = operands
        parts = (low, read(whole, "u64")), (high, f"{read(whole, 'u64')} >> 32")
        return "{ " + " ".join(write(to, "u32", bits) for to, bits in parts if to != "_") + " }"
    whole, low, high = operands
    return write(whole, "u64", f"(u64){read(high, 'u32')} << 32 | {read(low, 'u32')}")


def translate(kernel):
    lines = []
    for line in filter(None, map(str.strip, kernel.body.splitlines())):
        if m := re.fullmatch(rf"\.reg \.({TYPE})\s+%(\w+)<(\d+)>;", line):
            names = ", ".join(f"{m[2]}{i} = 0" for i in range(int(m[3])))
            lines.append(f"{c_type(m[1].replace('f', 'u'))} {names};")
        elif m := re.fullmatch(r"\$(\w+):", line):
            lines.append(f"{m[1]}:;")
        elif m := re.fullmatch(r"(?:@(!?)%(\w+)\s+)?([a-z][\w.]*)\s*(.*);", line):
            opcode = m[3].replace("atom.relaxed.gpu.", "atom.")  # which is the default
            operands = re.findall(r"[^\s,{}]+", m[4])
            if opcode in ("bra", "bra.uni"):
                code = f"goto {operands[0][1:]};"
            elif opcode.startswith("mov") and "{" in m[4]:
                code = halves(opcode, operands, splits=m[4].startswith("{"))
            else:
                code = (
                    "return;"
                    if opcode == "ret"
                    else memory(opcode, operands) or arithmetic(opcode, operands)
                )
            if code is None:
                raise Unsupported(f"opcode {opcode} in {kernel.name}")
            lines.append(f"if ({m[1]}{m[2]}) {code}" if m[2] else code)
        elif not re.fullmatch(r'\.pragma "(nounroll|used_bytes_mask \w+)";', line):  # mere hints
            raise Unsupported(f"line {line!r} in {kernel.name}")
    head = '#include "runtime.h"\nstatic void thread(u32 ctaid, u32 tid, u32 nctaid, u32 ntid) {\n'
    return head + "\n".join(lines) + "\n}\n"


@cache
def build(kernel):
    """The kernel's `run` function."""
    flags = [
        "-O1",
        "-shared",
        "-fPIC",
        "-fwrapv",
        "-fno-strict-aliasing",
        "-ffp-contract=off",
        "-fno-math-errno",
    ]
    with tempfile.TemporaryDirectory() as folder:
        library = f"{folder}/{kernel.name}.so"
        command = [
            os.environ.get("CC", "cc"),
            *flags,
            "-I",
            Path(__file__).parent,
            "-xc",
            "-",
            "-o",
            library,
            "-lm",
        ]
        subprocess.run(command, input=translate(kernel), text=True, check=True)
        return ctypes.PyDLL(library).run
