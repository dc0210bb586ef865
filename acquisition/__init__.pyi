from .experiments.experiment import load_experiment
from .focusing.preview import preview
from .images.export import reconstruct_file
from .images.stored import StoredScan, open_scan
from .images.summary import describe_scan
from .importer.files.channels import list_channels
from .importer.readings import import_readings
from .live.view import LiveView, watch
from .paper import reproduce_paper
from .plates.drawing import draw_plate
from .plates.finding import find_tiles
from .recording.replay import replay
from .recording.writer import ScanWriter
from .report.page import report_scan
from .runs.importing import import_run
from .session.engine import run_experiment
from .session.resume import resume
from .setup.alignment import check_instruments, hold_pattern
from .setup.calibrator import calibrate
from .setup.template import init_experiment
from .studies.camera import photograph_plate
from .studies.comparison import compare
from .studies.demo import demo
from .studies.estimate import estimate
from .studies.mask_report import describe_mask

__all__ = [
    "LiveView",
    "ScanWriter",
    "StoredScan",
    "calibrate",
    "check_instruments",
    "compare",
    "demo",
    "describe_mask",
    "describe_scan",
    "draw_plate",
    "estimate",
    "find_tiles",
    "hold_pattern",
    "import_readings",
    "import_run",
    "init_experiment",
    "list_channels",
    "load_experiment",
    "open_scan",
    "photograph_plate",
    "preview",
    "reconstruct_file",
    "replay",
    "report_scan",
    "reproduce_paper",
    "resume",
    "run_experiment",
    "watch",
]
