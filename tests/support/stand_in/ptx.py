"""Translates a kernel's PTX to C++ for one thread, which fibers.cpp runs. It refuses the unknown.

A register is a union of every type. Each basic block first reports itself, and from those reports
issue.cpp finds what the warp issued.
"""

import re

_INTEGER, _REAL, _ANY = r"[sub](?:16|32|64)", r"f(?:32|64)", r"(?:[sub](?:8|16|32|64)|f32|f64|pred)"
_RELATIONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_SPECIAL = {"%tid.x": "threadIdx.x", "%ctaid.x": "blockIdx.x", "%laneid": "threadIdx.x"}
_ADDRESSES = {
    "param": "(u64)argument + {}",
    "shared": "(u64)shared_memory + (u32)({})",
    **dict.fromkeys(("global", "local", None), "{}"),
}
# By opcode without its type: the value, where {0}, {1}, ... are the operands after the first.
_OF_INTEGERS = {
    "add": "(u64){0} + {1}",
    "sub": "(u64){0} - {1}",
    "neg": "-(u64){0}",
    "abs": "{0} < 0 ? -(u64){0} : {0}",
    "mul.lo": "(u64){0} * {1}",
    "mad.lo": "(u64){0} * {1} + {2}",
    "mul.hi": "(__int128){0} * {1} >> 8 * sizeof({0})",
    "div": "{0} / {1}",
    "rem": "{0} % {1}",
    "min": "{0} < {1} ? {0} : {1}",
    "max": "{0} > {1} ? {0} : {1}",
    "not": "~{0}",
}
_OF_BITS = {"and": "{0} & {1}", "or": "{0} | {1}", "xor": "{0} ^ {1}", "mov": "{0}"}
_OF_REALS = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div.rn": "{0} / {1}",
    "neg": "-{0}",
    "rcp.rn": "1 / {0}",
    "rcp.approx": "rough(1 / {0})",
    "abs": "__builtin_fabs{f}({0})",
    "sqrt.rn": "__builtin_sqrt{f}({0})",
    "fma.rn": "__builtin_fma{f}({0}, {1}, {2})",
    "min": "__builtin_fmin{f}({0}, {1})",
    "max": "__builtin_fmax{f}({0}, {1})",
    "copysign": "__builtin_copysign{f}({1}, {0})",
}
_OF_REALS |= {f"{name}.rn": _OF_REALS[name] for name in ("add", "sub", "mul")}


class UnknownInstruction(Exception):
    pass


def _read(operand, kind, flush=False):
    if operand.startswith("!"):
        return f"!{_read(operand[1:], kind)}"
    if operand in _SPECIAL:
        return _SPECIAL[operand]
    if re.fullmatch(r"%?[a-zA-Z]+\d*", operand):
        value = f"{operand.lstrip('%')}_.{kind}_"
    elif re.fullmatch(r"0[fd][0-9A-F]+", operand):
        value = f"__builtin_bit_cast({kind}, {kind.replace('f', 'u')}(0x{operand[2:]}ul))"
    elif re.fullmatch(r"-?(\d+|0x[0-9a-fA-F]+)U?", operand):
        value = f"{kind}({operand.rstrip('U')}ul)"
    elif operand.startswith("__local_depot"):
        value = f"u64({operand})"
    elif operand == "shared_memory" or operand.endswith("_param_0"):
        value = f"{kind}(0)"
    else:
        raise UnknownInstruction(operand)
    return f"flushed({value})" if flush and kind == "f32" else value


def _write(operand, kind, value, flush=False):
    """A narrow integer fills its register, as a load or a conversion into a wider one does."""
    if operand == "_":
        return ""
    value = f"flushed({value})" if flush and kind == "f32" else f"{kind}({value})"
    return f"{_read(operand, kind if kind[0] in 'fp' else 'u64')} = {value};"


def _parts(operand):
    return operand.strip("{}").split(",")


def _access(store, space, cached, kind, operands):
    place, values = operands if store else reversed(operands)
    base, _, offset = place.strip("[]").partition("+")
    address = _ADDRESSES[space].format(f"{_read(base, 'u64')} + {offset or 0}l")
    size = len(_parts(values)) * int(kind[1:]) // 8
    code = f"{{ {kind}* at = ({kind}*)aligned({address}, {size});"
    code += f"count_load(at, {size});" * bool(cached)
    for i, x in enumerate(_parts(values)):
        code += f"at[{i}] = {_read(x, kind)};" if store else _write(x, kind, f"at[{i}]")
    return code + "}"


def _compare(relation, kind, x, y):
    unordered = f"__builtin_isunordered({x}, {y})" if kind[0] == "f" else "0"
    if relation in ("nan", "num"):
        return "!" * (relation == "num") + unordered
    joined = "||" if relation.endswith("u") else "&&"
    return f"{'!' * (joined == '&&')}{unordered} {joined} {x} {_RELATIONS[relation[:2]]} {y}"


def _with_the_warp(opcode, operands, line):
    if opcode == "bar.warp.sync":
        return f"rendezvous({line}, {_read(operands[0], 'u32')}, 0);"
    if opcode == "vote.sync.any.pred":
        vote, mask = _read(operands[1], "pred"), _read(operands[2], "u32")
        return _write(operands[0], "pred", f"any_thread({line}, {mask}, {vote})")
    if found := re.fullmatch(r"shfl\.sync\.(idx|bfly)\.b32", opcode):
        value, lane, clamp, mask = (_read(x, "u32") for x in operands[1:])
        lane = lane if found[1] == "idx" else f"threadIdx.x ^ {lane}"
        target, _, in_range = operands[0].partition("|")
        code = f'require({clamp} == 31, "the stand-in shuffles only across a whole warp");'
        code += _write(target, "u32", f"value_of_thread({line}, {mask}, {value}, {lane})")
        return code + _write(in_range or "_", "pred", "1")
    return None


def _change_of_type(opcode, target, sources, flush):
    if found := re.fullmatch(rf"cvt(\.rn|\.rzi|\.rni|\.rmi)?\.({_ANY})\.({_ANY})", opcode):
        rounding, to, source = found.groups()
        value = _read(sources[0], source, flush)
        if name := {".rzi": "trunc", ".rni": "rint", ".rmi": "floor"}.get(rounding):
            value = f"__builtin_{name}({value})"
            value = value if to[0] == "f" else f"saturated<{to}>({value})"
        return _write(target, to, value, flush)
    if found := re.fullmatch(r"cvta(\.to)?\.(global|local|shared)\.u64", opcode):
        shift = f"{'-' if found[1] else '+'} (u64)shared_memory" * (found[2] == "shared")
        return _write(target, "u64", _read(sources[0], "u64") + shift)
    if opcode == "mov.b64" and "{" in target:
        low, high = _parts(target)
        value = _read(sources[0], "u64")
        return _write(low, "u32", value) + _write(high, "u32", f"{value} >> 32")
    if opcode == "mov.b64" and "{" in sources[0]:
        low, high = (_read(x, "u32") for x in _parts(sources[0]))
        return _write(target, "u64", f"(u64){high} << 32 | {low}")
    if found := re.fullmatch(r"(mul|mad)\.wide\.([su])(16|32)", opcode):
        kind, wide = found[2] + found[3], f"{found[2]}{2 * int(found[3])}"
        x, y = (_read(x, kind) for x in sources[:2])
        added = _read(sources[2], wide) if found[1] == "mad" else 0
        return _write(target, wide, f"({wide}){x} * {y} + {added}")
    return None


def _arithmetic(opcode, target, sources, flush):
    name, _, kind = opcode.rpartition(".")
    if not re.fullmatch(_ANY, kind):
        return None
    if name.startswith("mov") and re.fullmatch("0[fd].*", sources[0]):
        kind = "f" + kind[1:]
    values = [_read(x, kind, flush) for x in sources]
    counts = [_read(x, "u32") for x in sources[1:]]  # of bits
    integer, real = re.fullmatch(_INTEGER, kind), re.fullmatch(_REAL, kind)
    if found := re.fullmatch(r"setp\.((?:eq|ne|lt|le|gt|ge)u?|nan|num)", name):
        return _write(target, "pred", _compare(found[1], kind, *values))
    if name == "selp":
        return _write(target, kind, f"{_read(sources[2], 'pred')} ? {values[0]} : {values[1]}")
    if opcode == "not.pred":
        return _write(target, kind, f"!{values[0]}")
    if integer and name in ("shl", "shr", "bfe"):
        return _write(target, kind, f"{name}({', '.join([values[0], *counts])})")
    if integer and name == "bfi":
        return _write(target, kind, f"bfi({', '.join(values[:2] + counts[1:])})")
    if integer and name in ("clz", "popc"):
        return _write(target, "u32", f"{name}({values[0]})")
    table = _OF_BITS | (_OF_INTEGERS if integer else _OF_REALS if real else {})
    if name not in table:
        return None
    return _write(target, kind, table[name].format(*values, f="f" * (kind == "f32")), flush)


def _statement(opcode, operands, line):
    if opcode in ("bra", "bra.uni"):
        return f"goto {operands[0]};"
    if opcode in ("ret", "trap"):
        return "return;" if opcode == "ret" else "__builtin_trap();"
    spaces = r"(?:\.(param|shared|global|local))?"
    if found := re.fullmatch(rf"(ld|st){spaces}(\.nc)?(?:\.v[24])?\.({_ANY})", opcode):
        return _access(found[1] == "st", *found.groups()[1:], operands)
    plain = opcode.replace(".ftz", "")
    rest = plain, *(operands[:1] or ["_"]), operands[1:], plain != opcode
    code = _with_the_warp(opcode, operands, line) or _change_of_type(*rest) or _arithmetic(*rest)
    if code is None:
        raise UnknownInstruction(f"{opcode} {', '.join(operands)}")
    return code


def _declaration(text):
    if found := re.fullmatch(r"\.reg\s+\.\w+\s+%?(\w+)<(\d+)>", text):
        return f"Register {', '.join(f'{found[1]}{i}_' for i in range(int(found[2])))};"
    if found := re.fullmatch(r"\.reg\s+\.\w+\s+([%\w, ]+)", text):
        return f"Register {', '.join(x.strip('% ') + '_' for x in found[1].split(','))};"
    if found := re.fullmatch(r"\.local\s+\.align (\d+) \.b8\s+(\w+\[\d+\])", text):
        return f"alignas({found[1]}) char {found[2]};"
    if text.startswith(".pragma"):
        return ""
    raise UnknownInstruction(text)


def _meetings(successors):
    """For each block, the first that every path from it to the end passes, or −1 for the end."""
    count = len(successors)
    after = [(1 << count) - 1] * count  # its post-dominators, as bits
    while True:
        before = list(after)
        for block in reversed(range(count)):
            common = -bool(successors[block])
            for following in successors[block]:
                common &= after[following]
            after[block] = common | 1 << block
        if after == before:
            break
    by_bits = {bits: block for block, bits in enumerate(after)}
    return [by_bits.get(bits & ~(1 << block), -1) for block, bits in enumerate(after)]


def translate(ptx):
    entry = re.search(r"\.entry \w+\(\s*\.param [^\[]*\[(\d+)\]\s*\)[^{]*{(.*)}", ptx, re.DOTALL)
    tokens = re.findall(r"[{}]|\$\w+:|[^\s{}][^;]*;", re.sub(r"//.*", "", entry[2]))
    code, sizes, exits, labels, ended = [], [], [], {}, True
    for line, token in enumerate(tokens):
        if token[0] in "{}.":
            code.append(_declaration(token[:-1].strip()) if token[0] == "." else token)
            continue
        if token[0] == "$":
            code.append(token)
            labels[token[:-1]] = len(sizes)
        if ended or token[0] == "$":
            code.append(f"enter_block({len(sizes)});")
            sizes.append(0)
            exits.append([len(sizes)])
            ended = False
        if token[0] == "$":
            continue
        guard, opcode, rest = re.match(r"(?:@(\S+)\s+)?([\w.]+)([^;]*)", token).groups()
        operands = re.findall(r"{[^}]*}|[^,]+", re.sub(r"\s", "", rest))
        statement = _statement(opcode, operands, line)
        code.append(f"if ({_read(guard, 'pred')}) {{ {statement} }}" if guard else statement)
        sizes[-1] += 1
        if ended := opcode in ("bra", "bra.uni", "ret", "trap"):
            exits[-1] = exits[-1] * bool(guard) + operands
    successors = [{labels.get(x, x) for x in own} - {len(sizes)} for own in exits]
    blocks = ", ".join(f"{{{x}, {y}}}" for x, y in zip(sizes, _meetings(successors), strict=True))
    body = "\n".join(code)
    return f"""#include "ptx.h"
const BasicBlock kBasicBlocks[] = {{{blocks}}};
extern const long kArgumentBytes = {entry[1]};
extern const bool kFlushesSubnormals = false;  // the instructions say where
void run_thread(const void* argument) {{
{body}
}}
"""
