"""Write the synthetic scene."""

from talgebra_cli.images.synthetic import synthetic_scene
from talgebra_cli.jobs.destination import Destination
from talgebra_cli.jobs.feedback import Feedback
from talgebra_cli.jobs.options import Options
from talgebra_cli.jobs.outputs import Outputs
from talgebra_cli.reports.report import Report, new_report


def write_sample(name: str, options: Options, outputs: Outputs, feedback: Feedback) -> Report:
    scene = synthetic_scene()
    destination = Destination.plan(scene.header, options, name)
    # The scene's made-up wavelengths are no loss worth a warning.
    destination.format.save(scene, destination.reserve(outputs, Feedback()))
    return new_report(output=name, shape=list(scene.header.shape), dtype=scene.header.dtype)
