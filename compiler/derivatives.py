"""A term's energy and derivatives, specialised to what is known before the run."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from mdl.compiler.cache import remember
from mdl.dsl import graph
from mdl.dsl.graph import Input, InputKind, Node
from mdl.dsl.terms import DISTANCE, pair_distance, parameter_leaf

# A pair loop has these at hand, and all whole powers of r are made from them.
DISTANCE_SQUARED = graph.leaf(Input("distance", "squared"))
INVERSE_DISTANCE = graph.leaf(Input("distance", "inverse"))
IS_FIRST = parameter_leaf("instance.first")
PARAMETER_KINDS = ("parameter", "atom parameter")
_SUM_KINDS: tuple[InputKind, InputKind] = ("sum", "total")


@dataclass(frozen=True)
class Derived:
    energy: Node
    dvdl: Node
    # dE/d(input) for displacements and positions. For the r of a pair it is dE/dr divided by r,
    # which is what multiplies the vector between the atoms.
    gradient: tuple[tuple[Input, Node], ...]
    columns: tuple[Node, ...] = ()  # what each "column" input stands for
    # What is added up over all instances for each "total" input. Of a site, its offset.
    summands: tuple[Node, ...] = ()

    @property
    def slopes(self) -> list[Node]:
        return [slope for _, slope in self.gradient]

    @property
    def outputs(self) -> list[Node]:
        return [self.energy, self.dvdl, *self.slopes, *self.summands]

    def rewritten(self, replacements: Mapping[Node, Node]) -> "Derived":
        new = graph.rewrite(self.outputs, replacements)
        gradient = tuple((source, new[slope]) for source, slope in self.gradient)
        summands = tuple(new[each] for each in self.summands)
        return Derived(new[self.energy], new[self.dvdl], gradient, self.columns, summands)


def derive_listed(energy: Node) -> Derived:
    """For a list of atom tuples. All that depends on parameters alone becomes a column."""
    energy, summands = _by_instance(graph.substitute(energy, {DISTANCE: pair_distance()}))
    return hoist(replace(differentiate(energy), summands=summands), PARAMETER_KINDS)


def _by_instance(energy: Node) -> tuple[Node, tuple[Node, ...]]:
    """A function of sums, as a share for each instance with the same total and derivatives.

    The first instance has the value. Each has its own summands, times the function's slopes.
    """
    sums = [node for node in graph.walk([energy]) if node.op == "sum"]
    if not sums:
        return energy, ()
    moving, fixed = (
        [graph.leaf(Input(kind, index=(at,))) for at in range(len(sums))] for kind in _SUM_KINDS
    )
    outer = graph.substitute(energy, dict(zip(sums, moving, strict=True)))
    share = IS_FIRST * outer
    for source, slope in differentiate(outer).gradient:
        if source.kind == "sum":
            (summand,) = sums[source.index[0]].args
            share += graph.apply("held", slope) * (summand - graph.apply("held", summand))
    return graph.substitute(share, dict(zip(moving, fixed, strict=True))), tuple(
        node.args[0] for node in sums
    )


def one_instance(energy: Node) -> Node:
    """The energy if there is only one instance to sum over."""
    return graph.substitute(
        energy, {node: node.args[0] for node in graph.walk([energy]) if node.op == "sum"}
    )


def derive_site(offset: Sequence[Node]) -> Derived:
    """The forces of the term -F . offset, for a fixed F, are F spread over the atoms."""
    pulls = [graph.leaf(Input("force", index=(axis,))) for axis in range(3)]
    work = graph.total(-pull * part for pull, part in zip(pulls, offset, strict=True))
    return hoist(replace(differentiate(work), summands=tuple(offset)), PARAMETER_KINDS)


def derive_pair(energy: Node) -> Derived:
    """For the pair loop. All that depends on the two atoms' types alone becomes a column."""
    return hoist(differentiate(energy), ("parameter",))


def differentiate(energy: Node) -> Derived:
    def compute() -> Derived:
        from mdl.compiler.calculus.reverse import differentiate  # a warm run never loads SymPy

        return differentiate(energy)

    return remember("derivatives", energy, compute)


def hoist(derived: Derived, kinds: Iterable[str]) -> Derived:
    """Take the largest numeric subgraphs that read only inputs of these kinds out of the loop."""
    fixed = graph.interpret(
        derived.outputs, lambda node, args: node.input.kind in kinds if node.input else all(args)
    )

    def is_column(node: Node) -> bool:
        return bool(fixed[node]) and node.op not in graph.CONDITIONS and node.op != "constant"

    columns = tuple(filter(is_column, graph.walk(derived.outputs, stop=is_column)))
    leaves = {node: graph.leaf(Input("column", index=(at,))) for at, node in enumerate(columns)}
    return replace(derived.rewritten(leaves), columns=columns)
