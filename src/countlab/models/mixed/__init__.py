"""The formula models: any distribution in four forms, with any group terms in each predictor."""


def __getattr__(name: str) -> object:
    from countlab.models.registry import FORMULA_MODELS, get_model

    if name != "MODELS":
        raise AttributeError(name)
    return {each: get_model(each) for each in FORMULA_MODELS}
