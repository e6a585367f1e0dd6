# What each step from raw mocks to the final table does to the power. config/desi_study.yaml runs it.


rule raw_study:
    input:
        **{name: f"{RESULTS}/variants/{name}/power.fits" for name in STUDY_VARIANTS},
        final=RESULTS / "power.fits",
        sideband=estimate("sideband"),
    output:
        report(RESULTS / "study/steps.png", caption="../captions/raw_study.rst", category="Survey"),
        RESULTS / "study/steps.pdf",
        RESULTS / "study/steps.ecsv",
        RESULTS / "study/claims.ecsv",
    log:
        RESULTS / "logs/raw_study.log",
    localrule: True
    conda:
        ENVIRONMENT
    params:
        mocks=SURVEY.raw["forest"].mocks.model_dump_json(),
        code=code("raw_study.py"),
    script:
        "../scripts/raw_study.py"


SURVEY_TARGETS += rules.raw_study.output
