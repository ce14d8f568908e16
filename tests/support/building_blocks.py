"""A GROMOS force field of alanine, end groups and water, with the values of 54A7, and a mock cystine."""

TYPES = ["NL", "H", "CH1", "CH3", "C", "O", "N", "OM", "OW", "NA+", "CL-", "DUM"]
ROOTS = {
    "H": "0 0 0 0 0 0",
    "DUM": "0 0 0 0 0 0",
    "OM": "0.04756 0.00086 0.00184 0 0.04756 0.00086",
}
PLAIN = "0.05 0.0015 0.002 0 0.048 0.0013"


def _types(name, rows):
    numbered = (f"{at} {row}" for at, row in enumerate(rows.split("; "), 1))
    return "\n".join([name, f"{rows.count(';') + 1} " * 2, *numbered, "END"])


def _choices(name):
    """A charged oxygen and a charged nitrogen repel each other more."""
    return " ".join("2" if {name, other} == {"OM", "NL"} else "1" for other in TYPES)


PARAMETERS = "\n".join(
    [
        _types(
            "MASSATOMTYPECODE", "1.008 H; 12.011 C; 13.019 CH1; 15.035 CH3; 14.0067 N; 15.9994 O"
        ),
        _types(
            "BONDSTRETCHTYPECODE",
            "1.87e7 3.74e5 0.1; 8.71e6 3.7643e5 0.147; 7.15e6 3.3475e5 0.153; 1.66e7 5.0228e5 0.123; "
            "1.18e7 4.1746e5 0.133; 1.34e7 4.1875e5 0.125",
        ),
        _types(
            "BONDANGLEBENDTYPECODE",
            "380 0.1 109.5; 425 0.11 109.5; 520 0.14 109.5; 685 0.15 121; 610 0.15 115; 730 0.15 124; "
            "415 0.09 123; 700 0.15 122; 460 0.11 115; 635 0.15 117; 770 0.15 126",
        ),
        _types("IMPDIHEDRALTYPECODE", "0.102 35.26439; 0.051 0"),
        _types(
            "TORSDIHEDRALTYPECODE", "1 180 6; 3.5 180 2; 0.4 0 6; 33.5 180 2; 2.8 0 3; 0.7 180 6"
        ),
        f"SINGLEATOMLJPAIR\n{len(TYPES)}",
        *(
            f"{at} {name} {ROOTS.get(name, PLAIN)}\n{_choices(name)}"
            for at, name in enumerate(TYPES, 1)
        ),
        "END\n",
    ]
)
BLOCKS = """PHYSICALCONSTANTS
138.9354 0.0635078 299792.458 0.00831441
END
MTBUILDBLSOLUTE
ALA 6 2
-1  4 0 1 2 3
0   1 1
1 N  7 5 -0.31 0  4 2 3 4 5
2 H  2 1  0.31 1  1 3
3 CA 3 3  0    0  4 4 5 6 7
4 CB 4 4  0    1  1 5
5 C  5 2  0.45 0
6 O  6 6 -0.45 1
6   1 2 1   1 3 2   3 4 3   3 5 3   5 6 4   5 7 5
9   -1 1 2 7   -1 1 3 8   2 1 3 9   1 3 4 3   1 3 5 3   4 3 5 3   3 5 6 4   3 5 7 5   6 5 7 6
3   1 -1 3 2 2   3 1 5 4 1   5 3 7 6 2
5   -2 -1 1 3 4   -1 1 3 5 5   -1 1 3 5 6   1 3 5 7 2   1 3 5 7 3
0
END
MTBUILDBLEND
NH3+ 5 3
1 H1 2 1 0.248 0  4 2 3 4 5
2 H2 2 1 0.248 0  3 3 4 5
3 N  1 5 0.129 0
4 H3 2 1 0.248 0
5 CA 3 3 0.127 1
2   1 3 1   2 3 1
6   1 3 2 1   1 3 4 1   1 3 5 2   2 3 4 1   2 3 5 2   4 3 5 2
0
1   1 3 5 6 1
0
END
MTBUILDBLEND
COO- 3 -2
1 C  5 2  0.27  0  2 2 3
2 O1 8 6 -0.635 0  1 3
3 O2 8 6 -0.635 1  0
2   1 2 6   1 3 6
3   0 1 2 10   0 1 3 10   2 1 3 11
0
0
0
END
MTBUILDBLSOLVENT
H2O 3
1 OW  9 6 -0.82
2 HW1 2 1  0.41
3 HW2 2 1  0.41
3   1 2 0.1   1 3 0.1   2 3 0.163299
END
"""


CYSTINE = """MTBUILDBLSOLUTE
{} 7 2
-1  4 0 1 2 3
0   1 1
1 N  7 5 -0.31 0  0
2 H  2 1  0.31 1  0
3 CA 3 3  0    0  0
4 CB 4 4  0    0  0
5 SG 4 4  0    1  0
6 C  5 2  0.45 0
7 O  6 6 -0.45 1
{}   1 2 1   1 3 2   3 4 3   4 5 3   3 6 3   6 7 4   6 8 5
{}   -1 1 2 7   -1 1 3 8   2 1 3 9   1 3 4 3   1 3 6 3   4 3 6 3   3 4 5 3   3 6 7 4   3 6 8 5   7 6 8 6
0
{}   -2 -1 1 3 4
0
END
"""
for name, counts in {
    "CYS1": ("8   -5 5 3", "12   -4 -5 5 3   -5 5 4 3", "2   -4 -5 5 4 5"),
    "CYS2": ("7", "10", "1"),
}.items():
    BLOCKS += CYSTINE.format(name, *counts)


def write(folder):
    (folder / "small.ifp").write_text(PARAMETERS)
    (folder / "small.mtb").write_text(BLOCKS)
    return folder / "small.ifp", folder / "small.mtb"
