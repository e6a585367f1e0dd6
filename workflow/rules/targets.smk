# Under a survey's config, the paper is checked and planned only if one of its targets is asked for.

import os
import re

from snakemake.cli import get_argument_parser


def is_paper_wanted():
    """Snakemake tells a Snakefile nothing of the targets, so its command line is read again."""
    if not CONFIG.survey or "snakemake" not in Path(sys.argv[0]).parts[-2:]:
        return True
    asked, _ = get_argument_parser().parse_known_args()
    for job in asked.target_jobs or []:
        if not workflow.is_rule(job.rulename) or job.wildcards_dict.get("run", "forest") not in RUNS:
            return True
    groups = (asked.targets, asked.forcerun, asked.until, asked.omit_from, asked.prioritize)
    return not all(can_make(target) for targets in groups for target in targets or [])


def can_make(target):
    """With the rules and runs that are defined so far."""
    path = os.path.normpath(target)
    run = re.match(rf"{re.escape(str(RESULTS))}/estimates/([^/]+)/", path)
    if run and run[1] not in RUNS:
        return False
    return workflow.is_rule(target) or any(rule.is_producer(path) for rule in workflow.rules)
