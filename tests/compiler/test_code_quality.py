"""Guards on speed that need no clock."""

import re
from collections import Counter

import pytest

from mdl.compiler.ir.passes import operations
from mdl.compiler.library import Library
from mdl.compiler.standalone import kernels_of
from mdl.compiler.target import INSTRUCTION_SETS, Target
from support.paths import ROOT
from support.targets import MIXED

SHOWCASE = Library(sorted((ROOT / "specs").glob("*.mdl")))


def force_kernel(name, target=MIXED):
    return next(kernels_of(SHOWCASE[name], target))


def vector_operations(name):
    ops = operations(force_kernel(name).ir().body)
    return Counter(
        op.opcode for op in ops if op.type and op.type.lanes > 1 and op.opcode != "constant"
    )


def test_mie_with_12_and_6_costs_what_lennard_jones_costs():
    assert vector_operations("mie") == vector_operations("gromos.nonbonded.lennard_jones")


@pytest.mark.parametrize("name", ["mie", "buckingham", "gromos.nonbonded.reaction_field"])
def test_a_pair_costs_one_reciprocal_root_and_no_division(name):
    counts = vector_operations(name)
    assert (counts["rsqrt"], counts["sqrt"], counts["div"]) == (1, 0, 0)


@pytest.mark.parametrize(
    ("instructions", "fused_multiply_add"),
    [
        ("avx512", r"vfn?madd\d+ps.*%zmm"),
        ("avx2", r"vfn?madd\d+ps.*%ymm"),
        ("neon", r"fml[as]\s+v\d+\.4s"),
    ],
)
def test_one_ir_gives_full_width_code_without_calls(instructions, fused_multiply_add):
    target = Target(INSTRUCTION_SETS[instructions])
    assembly = force_kernel("buckingham", target).llvm(target.processor).assembly()
    assert len(re.findall(fused_multiply_add, assembly)) > 10
    assert re.search("rsqrt", assembly)
    assert not re.search(r"^\s+(callq?|blr?)\s+(?!memset)", assembly, re.MULTILINE)


@pytest.mark.parametrize("instructions", ["avx512", "neon"])
@pytest.mark.parametrize("precision", ["mixed", "double"])
def test_a_whole_step_compiles_for_other_processors(instructions, precision, monkeypatch):
    from mdl.compiler.kernels import Recipe
    from support.peptide import simulate

    compiled = []

    def compile_only(recipe, processor):
        compiled.append(recipe.compile(processor))
        return 1, compiled[-1].buffers

    monkeypatch.setattr(Recipe, "load", compile_only)
    monkeypatch.setattr("mdl.runtime.engine.plan.Plan.run", lambda plan: None)
    simulate(target=Target(INSTRUCTION_SETS[instructions], precision), search__inner_cutoff=0.8)
    machine = {"avx512": 62, "neon": 183}[instructions]
    assert len(compiled) > 30
    assert {each.object_code[18] for each in compiled} == {machine}
