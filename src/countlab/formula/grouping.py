from countlab.formula.planning import GENERAL_MODELS as GENERAL_MODELS
