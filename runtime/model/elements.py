"""Which element an atom is, as far as its name and mass tell."""

import re

MASSES = {
    "H": 1.008, "He": 4.003, "Li": 6.94, "C": 12.011, "N": 14.007, "O": 15.999, "F": 18.998,
    "Ne": 20.18, "Na": 22.99, "Mg": 24.305, "Si": 28.085, "P": 30.974, "S": 32.06, "Cl": 35.45,
    "K": 39.098, "Ar": 39.948, "Ca": 40.078, "Fe": 55.845, "Cu": 63.546, "Zn": 65.38, "Br": 79.904,
    "Kr": 83.8, "Rb": 85.468, "I": 126.9, "Xe": 131.29, "Cs": 132.91,
}  # fmt: skip


def element_of(name: str, mass: float) -> str:
    """Empty if unknown. The name comes first, since a united atom has the mass of another element."""
    letter = re.sub("^[0-9]+", "", name)[:1].upper()
    if letter in ("H", "C", "N", "O", "S") and mass > 0 and -6.1 < mass - MASSES[letter] < 4.1:
        return letter
    nearest = min(MASSES, key=lambda each: abs(MASSES[each] - mass))
    return nearest if abs(MASSES[nearest] - mass) < 0.1 else ""
