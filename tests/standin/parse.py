"""Print as JSON what each Python client makes of a run. This runs in the clients' environment."""

import json
import sys
from pathlib import Path

import numpy as np


def pymatgen(_):
    from pymatgen.io.pwscf import PWOutput

    output = PWOutput("pw.out")
    return {**output.data, "energies": output.final_energy, "celldm": output.get_celldm(1)}


def qeschema(_):
    import aiida_quantumespresso
    import qeschema

    schema = next(Path(aiida_quantumespresso.__file__).parent.rglob("qes_250521.xsd"))
    document = qeschema.PwDocument("pwscf.save/data-file-schema.xml", schema=str(schema))
    document.schema.validate(document.root)
    getters = "atomic_positions cell_parameters stress forces k_points ks_eigenvalues total_energy"
    found = {name: getattr(document, f"get_{name}")() for name in getters.split()}
    return found | {"output": document.to_dict()["qes:espresso"]["output"]}


def aiida(pw):
    """Run a whole `PwCalculation`, which writes the input, starts the program and parses."""
    import aiida
    from aiida import engine, orm
    from aiida.storage.sqlite_temp import SqliteTempBackend
    from aiida_pseudo.data.pseudo import UpfData

    job = json.loads(Path("job.json").read_text())
    aiida.load_profile(SqliteTempBackend.create_profile("test"), allow_switch=True)
    computer = orm.Computer(
        "here", "localhost", "", "core.local", "core.direct", str(Path.cwd())
    ).store()
    computer.configure(safe_interval=0, use_login_shell=False)
    computer.set_minimum_job_poll_interval(0.2)
    code = orm.InstalledCode(computer, pw, label="pw", default_calc_job_plugin="quantumespresso.pw")
    structure, mesh = orm.StructureData(cell=job["cell"]), orm.KpointsData()
    for position in job["positions"]:
        structure.append_atom(position=position, symbols=job["element"])
    mesh.set_kpoints_mesh([2, 2, 2])
    builder = code.store().get_builder()
    builder.structure, builder.kpoints, builder.parameters = (
        structure,
        mesh,
        orm.Dict(job["parameters"]),
    )
    builder.pseudos = {job["element"]: UpfData(job["file"])}
    resources = {"num_machines": 1, "num_mpiprocs_per_machine": 1}
    builder.metadata.options = {"resources": resources, "withmpi": False}
    outputs, node = engine.run_get_node(builder)
    found = {"exit": node.exit_status, **outputs["output_parameters"].get_dict()}
    found["logs"] = [log.message for log in orm.Log.collection.get_logs_for(node)]
    for name in {"output_band", "output_trajectory"} & outputs.keys():
        found[name] = {own: outputs[name].get_array(own) for own in outputs[name].get_arraynames()}
    if "output_structure" in outputs:
        atoms = outputs["output_structure"].get_ase()
        found["structure"] = {
            "cell": atoms.cell.array,
            "distance": atoms.get_distance(0, 1, mic=True),
        }
    return found


if __name__ == "__main__":
    client, pw = sys.argv[1:]
    print(json.dumps(globals()[client](pw), default=lambda own: np.asarray(own).tolist()))
