"""Passes over the lanes of a block, written as one function in LLVM's intermediate representation.

Numba's type inference takes time that grows faster than a function's length, which large models
cannot afford. Generated code holds nothing but floats, so it goes to LLVM directly, and Numba only
optimises, links and caches it.
"""

import contextlib
import functools
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from epidrift.engine.compiled.emitter import FLOAT, FLOATS, INDEX, Emitter, offset_in, shifted

VECTOR_LANES = 8
"""The floats in the widest vector register, and in a cache line."""
ONE_PATH = VECTOR_LANES
"""The lanes of the narrowest block, which is for following one path at a time."""
DENSE_TILE = 6
"""How many rows of a dense product are summed together, so that each term is loaded once."""
_INTERLEAVED_VECTORS = 4
_LONGEST_COPIED = 200
"""The most lines in a loop that is worth the time to compile several copies of. A rule of thumb."""

_VECTOR = ir.VectorType(FLOAT, VECTOR_LANES)
_VARIABLE_EXPONENT = re.compile(r" \*\* (\w+)$", re.MULTILINE)

_ARGUMENTS = {"work": FLOATS, "constants": FLOATS, "stage": FLOATS, "t0": FLOAT, "lanes": INDEX}
LANE_FUNCTION = ir.FunctionType(ir.VoidType(), _ARGUMENTS.values())
"""The type of the generated function. `t0` is the symbol of the time."""
Arguments = dict[str, ir.Value]
"""The arguments of the function that is being written, by name."""


class Lines(NamedTuple):
    """Assignments in Python's syntax, to load the `inputs`, to run `once`, and for `each` lane.

    In them `work[row]` is the lane's entry in a row. `constants[i]` and `stage[i]` are plain
    entries of those arrays. A table's column is the tuple (address, stride, rows).
    """

    inputs: list[str]
    once: list[str]
    each: list[str]


class AtTimeZero(NamedTuple):
    """Assignments that are run only by a call at time 0, and leave their results for later ones."""

    lines: list[str]


class RepeatedLines(NamedTuple):
    """Lines that are run for each of some `records`, which lie among the constants from `first` on.

    `record[i]` is an entry of the current record, and `work[record[i]]` is the row at that offset.
    `out[0]` is the row at the offset `record[0]`, which no other name may reach.
    """

    lines: Lines
    first: int
    records: int
    width: int


class WeightedSums(NamedTuple):
    """A matrix product, with one of some `records` for each `tile` of its sums.

    The records lie among the constants from `first` on. Each has the offsets of its results, those
    of its `terms`, and then the weights as (terms, tile).
    """

    first: int
    records: int
    tile: int
    terms: int


Pass = Lines | AtTimeZero | RepeatedLines | WeightedSums


def address_function(passes: Sequence[Pass], block: int) -> Any:
    """A Numba intrinsic that writes some passes as a `LANE_FUNCTION`, and returns its address."""

    def generate(context: Any, caller: ir.IRBuilder, signature: Any, operands: Any) -> ir.Value:
        """Numba calls this as it compiles the caller."""
        builder, arguments = _new_function(caller, "lanes", _ARGUMENTS)
        for each in passes:
            if isinstance(each, Lines):
                _emit_lines(builder, arguments, each, block)
            elif isinstance(each, RepeatedLines):
                _emit_repeated(builder, arguments, each, block)
            elif isinstance(each, WeightedSums):
                _emit_sums(builder, arguments, each)
            else:
                with builder.if_then(builder.fcmp_ordered("==", arguments["t0"], FLOAT(0))):
                    Emitter(builder, arguments, block).run(each.lines)
        builder.ret_void()
        return caller.ptrtoint(builder.function, INDEX)

    return intrinsic(lambda context: (types.intp(), generate))


def _new_function(
    caller: ir.IRBuilder, prefix: str, kinds: dict[str, ir.Type]
) -> tuple[ir.IRBuilder, Arguments]:
    """An empty function in the caller's module: its builder, and its arguments."""
    name = caller.module.get_unique_name(f"{prefix}_of_{caller.function.name}")
    function = ir.Function(caller.module, ir.FunctionType(ir.VoidType(), kinds.values()), name)
    function.linkage = "internal"
    builder = ir.IRBuilder(function.append_basic_block())
    return builder, dict(zip(kinds, function.args, strict=True))


def _emit_lines(builder: ir.IRBuilder, arguments: Arguments, lines: Lines, block: int) -> None:
    """Writes the lines that run once, and then the loop over the lanes.

    A power takes as long as all the rest of a step, and its exponent is often a parameter that is
    left at 1. So there is a second loop without the powers, for when all such exponents are 1.
    """
    names = Emitter(builder, arguments, block).run(lines.inputs + lines.once)
    # That the lanes end within a row lets the compiler see that rows never overlap.
    fit = builder.icmp_signed("<", names["lanes"], INDEX(block))
    names["lanes"] = builder.select(fit, names["lanes"], INDEX(block))

    exponents = sorted(names.keys() & _VARIABLE_EXPONENT.findall("\n".join(lines.each)))
    if not exponents or len(lines.each) > _LONGEST_COPIED:
        _emit_loop(builder, names, lines.each, block)
        return
    linear = [
        _VARIABLE_EXPONENT.sub(lambda power: "" if power[1] in exponents else power[0], line)
        for line in lines.each
    ]
    are_one = (builder.fcmp_ordered("==", names[name], FLOAT(1)) for name in exponents)
    with builder.if_else(functools.reduce(builder.and_, are_one)) as (if_linear, otherwise):
        with if_linear:
            _emit_loop(builder, names, linear, block)
        with otherwise:
            _emit_loop(builder, names, lines.each, block)


def _emit_loop(builder: ir.IRBuilder, names: Arguments, each: Sequence[str], block: int) -> None:
    """Writes a loop over the lanes, of which there must be at least one.

    Its test is at its foot, since LLVM loses a hint on any other loop.
    """
    entry, body = builder.block, builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    lane = builder.phi(INDEX)
    rows = {name: shifted(builder, names[name], lane) for name in ("out", "work") if name in names}
    # On one path at a time, C's exp and power are the quicker.
    emitter = Emitter(builder, names | rows, block, vectorised=block > ONE_PATH)
    emitter.run(each)

    following = cgutils.increment_index(builder, lane)
    lane.add_incoming(INDEX(0), entry)
    lane.add_incoming(following, body)
    after = builder.append_basic_block()
    latch = builder.cbranch(builder.icmp_signed("<", following, names["lanes"]), body, after)
    builder.position_at_end(after)
    if emitter.has_long_chains and len(each) <= _LONGEST_COPIED:
        _interleave(latch)


def _interleave(latch: ir.Instruction) -> None:
    """Asks for several vectors in step. One alone would mostly wait for its own last result."""
    module = latch.module
    hint = module.add_metadata(["llvm.loop.interleave.count", ir.IntType(32)(_INTERLEAVED_VECTORS)])
    loop = ir.values.MDValue(module, [], name=str(len(module.metadata)))
    loop.operands = (loop, hint)  # LLVM's loop metadata must name itself first.
    latch.set_metadata("llvm.loop", loop)


def _emit_repeated(
    builder: ir.IRBuilder, arguments: Arguments, repeated: RepeatedLines, block: int
) -> None:
    """Writes the lines as a function of their own, and a loop that calls it for each record.

    An argument can promise that nothing else reaches its memory. That promise for `out` is what
    lets LLVM vectorise a loop over rows whose offsets it does not know.
    """
    lines, first, records, width = repeated
    member, own = _new_function(builder, "member", _ARGUMENTS | {"record": FLOATS, "out": FLOATS})
    own["out"].add_attribute("noalias")
    _emit_lines(member, own, lines, block)
    member.ret_void()
    with _each_record(builder, arguments, first, records, width) as record:
        out = shifted(builder, arguments["work"], offset_in(builder, record, 0))
        builder.call(member.function, [*arguments.values(), record, out])


@contextlib.contextmanager
def _each_record(
    builder: ir.IRBuilder, arguments: Arguments, first: int, records: int, width: int
) -> Iterator[ir.Value]:
    """Writes a loop over some records among the constants. It yields a pointer to the record."""
    start = shifted(builder, arguments["constants"], first)
    with cgutils.for_range(builder, INDEX(records)) as loop:
        yield shifted(builder, start, builder.mul(loop.index, INDEX(width)))


def _emit_sums(builder: ir.IRBuilder, arguments: Arguments, sums: WeightedSums) -> None:
    """Writes a matrix product on whole vectors of lanes, with a tile's totals in registers.

    The terms are added in order, so a path has the same bits in any lane.
    """
    first, records, tile, terms = sums
    first_weight = tile + terms
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
    fma = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fma.v{VECTOR_LANES}f64")
    totals = [cgutils.alloca_once(builder, _VECTOR) for _ in range(tile)]
    with (
        _each_record(builder, arguments, first, records, first_weight + terms * tile) as record,
        cgutils.for_range_slice(builder, INDEX(0), arguments["lanes"], INDEX(VECTOR_LANES)) as (
            lane,
            _,
        ),
    ):

        def vector_in_row(field: int | ir.Value) -> ir.Value:
            row = shifted(builder, arguments["work"], offset_in(builder, record, field))
            return builder.bitcast(shifted(builder, row, lane), _VECTOR.as_pointer())

        for total in totals:
            builder.store(_VECTOR(None), total)
        with cgutils.for_range(builder, INDEX(terms)) as term:
            entry = builder.load(vector_in_row(builder.add(term.index, INDEX(tile))), align=8)
            weights = shifted(builder, record, builder.mul(term.index, INDEX(tile)))
            for k, total in enumerate(totals):
                weight = _broadcast(
                    builder, builder.load(shifted(builder, weights, first_weight + k))
                )
                builder.store(builder.call(fma, [weight, entry, builder.load(total)]), total)
        for k, total in enumerate(totals):
            builder.store(builder.load(total), vector_in_row(k), align=8)


def _broadcast(builder: ir.IRBuilder, number: ir.Value) -> ir.Value:
    """A vector with one number in every lane."""
    vector = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
    all_from_first = ir.VectorType(ir.IntType(32), VECTOR_LANES)(None)
    return builder.shuffle_vector(vector, vector, all_from_first)
