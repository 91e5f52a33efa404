def made_feasible(x, *a):
    return x
