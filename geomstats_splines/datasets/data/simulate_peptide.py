# /// script
# dependencies = ["numpy", "openmm", "rdkit"]
# ///
"""Simulate capped alanine pentapeptide and write ``peptide.npz`` beside this file.

Langevin dynamics at 400 K, with the Amber 14 force field in OBC2 implicit solvent.
The 29 heavy atoms are kept every 0.5 ps, in angstroms. The dynamics are chaotic, so
another machine gives another trajectory from the same seed.
"""

import io
from pathlib import Path

import numpy as np
import openmm
from openmm import app, unit
from rdkit import Chem
from rdkit.Chem import AllChem

SEED = 1
N_FRAMES = 1000
STEP_PS = 0.002
STEPS_PER_FRAME = 250
EQUILIBRATION_FRAMES = 20
TEMPERATURE = 400 * unit.kelvin
FRICTION_PER_PS = 1.0


def build_molecule() -> app.Modeller:
    """Return the heavy atoms of the peptide, named as the force field expects."""
    molecule = Chem.AddHs(Chem.MolFromHELM("PEPTIDE1{[ac].A.A.A.A.A.[am]}$$$$"))
    AllChem.EmbedMolecule(molecule, randomSeed=SEED)
    AllChem.MMFFOptimizeMolecule(molecule)
    pdb = app.PDBFile(io.StringIO(Chem.MolToPDBBlock(Chem.RemoveHs(molecule))))
    return app.Modeller(pdb.topology, pdb.positions)


def main() -> None:
    """Run the simulation and save its heavy atoms."""
    force_field = app.ForceField("amber14-all.xml", "implicit/obc2.xml")
    model = build_molecule()
    model.addHydrogens(force_field)
    system = force_field.createSystem(model.topology, constraints=app.HBonds)
    integrator = openmm.LangevinMiddleIntegrator(TEMPERATURE, FRICTION_PER_PS, STEP_PS)
    integrator.setRandomNumberSeed(SEED)
    simulation = app.Simulation(model.topology, system, integrator)
    simulation.context.setPositions(model.positions)
    simulation.minimizeEnergy()
    simulation.context.setVelocitiesToTemperature(TEMPERATURE, SEED)
    simulation.step(EQUILIBRATION_FRAMES * STEPS_PER_FRAME)

    heavy = [atom for atom in model.topology.atoms() if atom.element.symbol != "H"]
    frames = []
    for _ in range(N_FRAMES):
        simulation.step(STEPS_PER_FRAME)
        positions = simulation.context.getState(getPositions=True).getPositions(True)
        frames.append(positions.value_in_unit(unit.angstrom)[[a.index for a in heavy]])

    bonds = [(a, b) for a, b in model.topology.bonds() if a in heavy and b in heavy]
    np.savez_compressed(
        Path(__file__).with_name("peptide.npz"),
        times=STEP_PS * STEPS_PER_FRAME * np.arange(N_FRAMES),
        points=np.array(frames, dtype=np.float32),
        names=[f"{a.residue.name}{a.residue.index}:{a.name}" for a in heavy],
        bonds=[(heavy.index(a), heavy.index(b)) for a, b in bonds],
    )


if __name__ == "__main__":
    main()
