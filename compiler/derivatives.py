"""A term's energy and derivatives, specialised to what is known before the run."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from mdl.compiler.cache import remember
from mdl.dsl import graph
from mdl.dsl.graph import Input, Node
from mdl.dsl.terms import DISTANCE, pair_distance

# A pair loop has these at hand, and all whole powers of r are made from them.
DISTANCE_SQUARED = graph.leaf(Input("distance", "squared"))
INVERSE_DISTANCE = graph.leaf(Input("distance", "inverse"))


@dataclass(frozen=True)
class Derived:
    energy: Node
    dvdl: Node
    # dE/d(input) for displacements and positions. For the r of a pair it is dE/dr divided by r,
    # which is what multiplies the vector between the atoms.
    gradient: tuple[tuple[Input, Node], ...]
    columns: tuple[Node, ...] = ()  # what each "column" input stands for

    @property
    def slopes(self) -> list[Node]:
        return [slope for _, slope in self.gradient]

    @property
    def outputs(self) -> list[Node]:
        return [self.energy, self.dvdl, *self.slopes]

    def rewritten(self, replacements: Mapping[Node, Node]) -> "Derived":
        new = graph.rewrite(self.outputs, replacements)
        gradient = tuple((source, new[slope]) for source, slope in self.gradient)
        return replace(self, energy=new[self.energy], dvdl=new[self.dvdl], gradient=gradient)


def derive_listed(energy: Node) -> Derived:
    """For a list of atom tuples. All that depends on parameters alone becomes a column."""
    derived = differentiate(graph.substitute(energy, {DISTANCE: pair_distance()}))
    return hoist(derived, ("parameter", "atom parameter"))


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
