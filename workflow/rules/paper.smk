# The paper: its runs, which estimate.smk makes, and the figures and tables that come of them.

from qmle.paper.paper_config import parse_paper
from qmle.paper.mock_runs import PaperPlan

with faults_as_one_line():
    PAPER = PaperPlan(parse_paper(CONFIG.paper))
add_runs(PAPER.runs)


include: "paper/inputs.smk"
include: "paper/shared_work.smk"
include: "paper/measurements.smk"
include: "paper/study_table.smk"
include: "paper/studies.smk"


if not CONFIG.survey:

    rule survey:
        input:
            lambda _: sys.exit(
                "qmle: error: the target `survey` needs the key `survey`; see config/survey.yaml"
            ),
        localrule: True
