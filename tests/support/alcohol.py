"""Butanol-like chains with a virtual site each, and ions, as GROMACS files."""

import numpy as np

TOPOLOGY = """
#include "types.itp"
[ moleculetype ]
CHAIN 3
[ atoms ]
1 C 1 CHN C1 1  0.1
2 C 1 CHN C2 1 -0.1
3 C 1 CHN C3 1  0.05
4 C 1 CHN C4 1  0.25
5 O 1 CHN O  1 -0.2
6 M 1 CHN M  1 -0.1
[ bonds ]
1 2 1
2 3 1
3 4 1 STIFF
4 5 1
[ pairs ]
1 4 1
2 5 1
[ angles ]
1 2 3 1
2 3 4 5 112 400 0.25 9000
3 4 5 1 109 \\
   450
[ dihedrals ]
1 2 3 4 9
2 3 4 5 3  2.9 -1.4 0.2 -1.6 0.3 0.1
[ virtual_sites3 ]
6 5 4 3 4  -0.2 0.1 1.5
[ exclusions ]
6 2 3 4 5

[ moleculetype ]
ION 1
[ atoms ]
1 O 1 ION X 1 1.0 23

[ system ]
chains
[ molecules ]
CHAIN 24
ION 3
"""
TYPES = """
#define STIFF 0.152 300000
[ defaults ]
1 2 yes 0.5 0.8333
[ atomtypes ]
C 6 14.0 0.0 A 0.30 0.45
O 8 16.0 0.0 A 0.28 0.70
M 0 0.0  0.0 V 0    0
[ bondtypes ]
C C 1 0.153 220000
C O 1 0.143 260000
[ angletypes ]
C C C 1 111 500
[ dihedraltypes ]
X C C X 9  0 9.0 2
C C C C 9  0 0.8 3
C C C C 9 40 1.1 1
"""
MDP = """
coulombtype = PME
rcoulomb = 0.9
rvdw = 0.9
vdw-modifier = none
coulomb-modifier = none
fourierspacing = 0.05
pme-order = 6
ewald-rtol = 1e-7
"""
BOX = np.array([[2.4, 0, 0], [0.5, 2.3, 0], [-0.4, 0.6, 2.5]])


def write(folder):
    """Gives the flags that name the files."""
    random = np.random.default_rng(2)
    chain = np.array([[0.125 * k, 0.09 * (k % 2), 0.02 * k * (k % 3)] for k in range(6)]) - [
        0.3,
        0,
        0,
    ]
    centres = (np.indices((3, 3, 3)).reshape(3, -1).T + 0.5) / 3 @ BOX
    chains = [
        centre + chain @ np.linalg.qr(random.normal(size=(3, 3)))[0] for centre in centres[:24]
    ]
    positions = np.vstack([*chains, centres[24:]]) + random.normal(0, 0.005, (147, 3))
    names = ["C1", "C2", "C3", "C4", "O", "M"] * 24 + ["X"] * 3
    lines = ["chains", "147"]
    for at, (name, row) in enumerate(zip(names, positions, strict=True)):
        residue = f"{at // 6 + 1:5}CHN  " if at < 144 else f"{at - 119:5}ION  "
        lines.append(f"{residue}{name:>5}{at + 1:5}" + "".join(f"{x:8.3f}" for x in row))
    lines.append(" ".join(map(str, BOX.ravel()[[0, 4, 8, 1, 2, 3, 5, 6, 7]])))
    files = {
        "chains.top": TOPOLOGY,
        "types.itp": TYPES,
        "run.mdp": MDP,
        "chains.gro": "\n".join(lines) + "\n",
    }
    for name, text in files.items():
        (folder / name).write_text(text)
    return (
        "--topo",
        folder / "chains.top",
        "--conf",
        folder / "chains.gro",
        "--input",
        folder / "run.mdp",
    )
