# What a survey leaves: its forests less its side band in every format, the same for each variant,
# and each variant's difference from the baseline.

import html

from qmle.survey.removed_variants import new_folder_for_removed, removed_variants, set_aside

BASELINE = SURVEY.runs["forest"].settings
VARIANTS = list(CONFIG.survey.variants)
ANY_VARIANT = "|".join(map(re.escape, VARIANTS)) or "(?!)"
REMOVED_VARIANTS = [str(path) for path in removed_variants(RESULTS, VARIANTS)]


rule survey:
    input:
        estimates=estimates_of(),
        variants=[f"{RESULTS}/variants/{name}/power.fits" for name in BASELINE.systematics.variants],
    output:
        update(RESULTS / "power.fits"),
        update(RESULTS / "power.ecsv"),
        update(RESULTS / "p1d_qmle_desi.fits"),
        update(RESULTS / "p1d_qmle_lym1d.fits"),
        shown("summary.txt", "summary", "Survey"),
        shown("power.png", "power", "Survey"),
        shown("correlation.png", "correlation", "Survey"),
        shown("diagnostics.png", "diagnostics", "Diagnostics"),
        shown("worst_forests.txt", "worst_forests", "Diagnostics"),
        optional_outputs(BASELINE),
    log:
        RESULTS / "logs/survey.log",
    localrule: True
    conda:
        ENVIRONMENT
    params:
        # Snakemake's report shows params as they are, inside a script element.
        systematics=lambda _: html.escape(BASELINE.systematics.model_dump_json()),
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
        shown("variants/{variant}/summary.txt", "summary", "Variants", variant="{variant}"),
    log:
        RESULTS / "logs/variants/{variant}.log",
    wildcard_constraints:
        variant=ANY_VARIANT,
    localrule: True
    conda:
        ENVIRONMENT
    params:
        code=code("variant.py"),
    script:
        "../scripts/variant.py"


# With the baseline as it is before any correction in `systematics`, which a variant does not get.
rule comparison:
    input:
        variant=RESULTS / "variants/{variant}/power.fits",
        baseline=estimates_of(),
    output:
        RESULTS / "variants/{variant}/comparison.txt",
        RESULTS / "variants/{variant}/comparison.ecsv",
        shown("variants/{variant}/comparison.png", "comparison", "Variants", variant="{variant}"),
    log:
        RESULTS / "logs/comparisons/{variant}.log",
    wildcard_constraints:
        variant=ANY_VARIANT,
    localrule: True
    resources:
        own_process=1,
    params:
        code=code("qmle.survey.survey_jobs"),
    run:
        from qmle.survey.survey_jobs import compare_with_baseline

        with light_job(log):
            compare_with_baseline(input.variant, input.baseline)


rule variants:
    input:
        [f"{RESULTS}/variants/{name}/comparison.txt" for name in VARIANTS],
    output:
        shown("variants.txt", "variants", "Variants", variant="all"),
    log:
        RESULTS / "logs/variants.log",
    localrule: True
    run:
        Path(output[0]).write_bytes(b"\n".join(Path(path).read_bytes() for path in input))


SURVEY_TARGETS += [*rules.survey.output, *(rules.variants.output if VARIANTS else [])]

if REMOVED_VARIANTS:

    rule set_aside_variants:
        output:
            new_folder_for_removed(RESULTS) / "README.txt",
        log:
            RESULTS / "logs/set_aside_variants.log",
        # It goes first, so that an old comparison never stands beside a new baseline.
        priority: 3
        localrule: True
        resources:
            own_process=1,
        params:
            removed=lambda _: REMOVED_VARIANTS,
        run:
            with light_job(log):
                set_aside(params.removed, Path(output[0]))

    SURVEY_TARGETS += rules.set_aside_variants.output
    logger.warning(
        f"Warning: no variant of this config makes {', '.join(REMOVED_VARIANTS)}. The default target moves "
        f"such results to {new_folder_for_removed(RESULTS)}."
    )
