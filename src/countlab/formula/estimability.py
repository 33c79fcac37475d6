from countlab.formula.design_matrix import check_estimable as check_estimable
