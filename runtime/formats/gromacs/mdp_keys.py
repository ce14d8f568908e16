"""The keys of run parameters (.mdp) that no setting comes from."""

_SWITCHES = """
    simulated-tempering pull awh rotation swapcoords qmmm morse mts
    density-guided-simulation-active qmmm-cp2k-active colvars-active implicit-solvent adress
    periodic-molecules annealing
"""
_AMOUNTS = """
    nwall init-step cos-acceleration epsilon-surface deform accelerate electric-field-x
    electric-field-y electric-field-z
"""
# Methods that are not implemented, with the values that leave them off.
MUST_BE_OFF = {
    **dict.fromkeys(_SWITCHES.split(), ("no", "false")),
    **dict.fromkeys(_AMOUNTS.split(), ("0",)),
    **dict.fromkeys(("energygrp-excl", "energygrp-table", "imd-group"), ()),
    "cutoff-scheme": ("verlet",),
    "ensemble-temperature-setting": ("auto",),
    "ewald-geometry": ("3d",),
    "mass-repartition-factor": ("1",),
    "compressed-x-precision": ("1000",),
    "xtc-precision": ("1000",),
}

# They tune GROMACS itself, are obsolete, or belong to a method that is off.
_INERT = """
    title cpp simulation-part nstcalcenergy ns-type rlistlong nstcalclr optimize-fft table-extension
    rcoulomb-switch ewald-rtol-lj lj-pme-comb-rule lincs-warnangle shake-sor niter fcstep bd-fric
    rtpi refcoord-scaling print-nose-hoover-chain-variables acc-grps nstdisreout nstorireout nstdhdl
    delta-lambda calc-lambda-neighbors separate-dhdl-file verlet-buffer-pressure-tolerance emtol
    emstep nstcgsteep nbfgscorr gen-temp gen-seed ld-seed nsttcouple nstpcouple nh-chain-length
    tc-grps tau-t ref-t pcoupltype tau-p ref-p compressibility epsilon-rf fourierspacing fourier-nx
    fourier-ny fourier-nz pme-order ewald-rtol lincs-order lincs-iter shake-tol nstcomm comm-grps
    comm-mode tcoupl pcoupl gen-vel freezedim andersen-seed rlist QMMM-grps annealing-npoints
    annealing-time annealing-temp wall-type wall-r-linpot wall-atomtype wall-density wall-ewald-zfac
    disre-weighting disre-mixed disre-fc disre-tau orire-fc orire-tau orire-fitgrp couple-lambda0
    couple-moltype
    couple-lambda1 couple-intramol init-lambda init-lambda-state fep-lambdas mass-lambdas
    coul-lambdas vdw-lambdas bonded-lambdas restraint-lambdas temperature-lambdas
    init-lambda-weights dhdl-print-energy sc-function sc-alpha sc-power sc-r-power sc-sigma sc-coul
    sc-gapsys-scale-linpoint-lj sc-gapsys-scale-linpoint-q sc-gapsys-sigma-lj dhdl-derivatives
    dh-hist-size dh-hist-spacing simulated-tempering-scaling sim-temp-low sim-temp-high user1-grps
    user2-grps userint1 userint2 userint3 userint4 userreal1 userreal2 userreal3 userreal4
    ensemble-temperature QMMMscheme QMmethod QMbasis QMcharge QMmult
    MMChargeScaleFactor
"""
INERT = _INERT.split()
# The beginnings of whole families of keys, likewise.
INERT_FAMILIES = (
    "pull-",
    "awh",
    "rot-",
    "mts-",
    "density-guided-simulation-",
    "qmmm-cp2k-",
    "colvars-",
)
