# What a survey leaves: its forests less its side band in every format, and the same for each variant.

import re


def shown(path, caption, category="Survey", **labels):
    """An output that the report shows. An earlier one stays until the new one is whole."""
    return report(
        update(path), caption=f"../captions/{caption}.rst", category=category, labels=labels or None
    )


def estimates_of(variant=None):
    return [estimate(run) for run in SURVEY.runs_of(variant)]


rule survey:
    input:
        estimates=estimates_of(),
    output:
        update(RESULTS / "power.fits"),
        update(RESULTS / "power.ecsv"),
        update(RESULTS / "p1d_qmle_desi.fits"),
        shown(RESULTS / "summary.txt", "summary"),
        shown(RESULTS / "power.png", "power"),
        shown(RESULTS / "correlation.png", "correlation"),
    log:
        RESULTS / "logs/survey.log",
    localrule: True
    conda:
        ENVIRONMENT
    params:
        code=code("survey.py"),
    script:
        "../scripts/survey.py"


rule variant:
    input:
        estimates=lambda wildcards: estimates_of(wildcards.variant),
    output:
        update(RESULTS / "variants/{variant}/power.fits"),
        update(RESULTS / "variants/{variant}/power.ecsv"),
        update(RESULTS / "variants/{variant}/p1d_qmle_desi.fits"),
        shown(RESULTS / "variants/{variant}/summary.txt", "summary", "Variants"),
    log:
        RESULTS / "logs/variants/{variant}.log",
    wildcard_constraints:
        variant="|".join(map(re.escape, CONFIG.survey.variants)) or "(?!)",
    localrule: True
    conda:
        ENVIRONMENT
    params:
        code=code("survey.py"),
    script:
        "../scripts/survey.py"


SURVEY_TARGETS += [
    *rules.survey.output,
    *(f"{RESULTS}/variants/{name}/power.fits" for name in CONFIG.survey.variants),
]
