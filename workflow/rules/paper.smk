# The paper: its runs, which estimate.smk makes, and the figures and tables that come of them.

from qmle.paper.mock_runs import PaperPlan
from qmle.paper.paper_config import parse_paper


def plan_of_paper():
    """A fault in the paper's part of the config does not stop a survey. The plan is then None."""
    try:
        paper = PaperPlan(parse_paper(CONFIG.paper))
        add_runs(paper.runs)
    except QmleError as error:
        if not CONFIG.survey:
            raise
        logger.warning(f"The paper's targets are left out: {error}")
        return None
    return paper


with faults_as_one_line():
    PAPER = plan_of_paper()

if PAPER:

    include: "paper/inputs.smk"
    include: "paper/shared_work.smk"
    include: "paper/measurements.smk"
    include: "paper/study_table.smk"
    include: "paper/studies.smk"
