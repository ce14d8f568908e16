"""Guards on speed that need no clock."""

import math
import re
from collections import Counter

import pytest

from mdl.compiler.embedded import F32
from mdl.compiler.ir.passes import operations
from mdl.compiler.library import Library
from mdl.compiler.standalone import kernels_of
from mdl.compiler.target import INSTRUCTION_SETS, Target
from mdl.runtime.engine.workspace import Workspace
from mdl.runtime.forces.field import ForceField
from mdl.runtime.project.loading import load_project, read_project_file
from support.paths import ROOT
from support.specs import library
from support.targets import ON_PROCESSOR

SHOWCASE = Library(sorted((ROOT / "specs").glob("*.mdl")))


def force_kernel(name, target=ON_PROCESSOR):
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
    """An exponential has a loop of its own, which takes the root again."""
    counts = vector_operations(name)
    assert (counts["rsqrt"], counts["sqrt"], counts["div"]) == (1 + (name == "buckingham"), 0, 0)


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


@pytest.mark.thorough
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


def pair_loop(folder):
    """The force kernel of a project, and the operations of its innermost loops."""
    project = load_project(read_project_file(folder), {})
    inputs = project.system, project.configuration, project.settings, project.library
    field = ForceField(Workspace(ON_PROCESSOR, 1), *inputs)
    kernel = field.pairs.force_calls()[-1].work
    loops = [op for op in operations(kernel.ir().body) if op.opcode in ("for", "while")]
    bodies = [list(operations(loop.blocks[-1])) for loop in loops]
    inner = [ops for ops in bodies if not any(op.opcode in ("for", "while") for op in ops)]
    return field, kernel, [op for ops in inner for op in ops]


def arithmetic(ops):
    costly = "add", "sub", "mul", "div", "multiply_add", "rsqrt", "sqrt"
    return Counter(op.opcode for op in ops if op.opcode in costly and op.type == F32(op.type.lanes))


def test_a_water_in_a_lattice_sum_costs_no_exponential_and_one_lennard_jones(water):
    field, kernel, ops = pair_loop(water)
    counts = arithmetic(ops)
    assert (counts["rsqrt"], counts["div"], counts["sqrt"]) == (3, 3, 0)
    assert not any(op.opcode == "bitcast" for op in ops)  # as every exponential has
    assert counts.total() <= 160
    assert sorted(map(len, kernel.arguments[0].shapes[0])) == [1, 1, 2]
    assembly = kernel.llvm(ON_PROCESSOR.processor).assembly()
    assert not re.search(r"^\s+(callq?|blr?)\s+(?!memset)", assembly, re.MULTILINE)

    field.evaluate()
    computed = field.workspace["lengths"][0, 1] * 3 * field.pairs.tiling.lanes
    needed = 1500 * 97 * 4 / 3 * math.pi * 0.9**3 / 2
    assert computed < (3.1 if field.pairs.tiling.lanes <= 8 else 4) * needed


def test_parameters_by_type_pair_cost_no_more_than_a_mixing_rule_and_need_no_gather(peptide):
    ops = pair_loop(peptide)[2]
    loads = [op for op in ops if op.opcode == "load"]
    assert any(op.attribute.buffer.name == "by_type_and_slot" for op in loads)
    assert all(index.type.lanes == 1 for op in loads for index in op.args)

    mixed = library("""pair mixed(i, j) {
        param root6[atom] = 0.05; param root12[atom] = 0.001
        energy 1 kJ/mol * (root12[i] * root12[j] * (1 nm / r)^12 - root6[i] * root6[j] * (1 nm / r)^6)
    }""")
    by_rule = arithmetic(operations(next(kernels_of(mixed["mixed"], ON_PROCESSOR)).ir().body))
    by_matrix = arithmetic(operations(force_kernel("gromos.nonbonded.lennard_jones").ir().body))
    assert by_matrix.total() <= by_rule.total()
