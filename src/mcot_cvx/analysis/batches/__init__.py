"""One problem at many values of its Parameters, with gradients. It is all of `mcot_cvx.torch` that needs no PyTorch.

| The members                                            | Are solved                                              |
|--------------------------------------------------------|---------------------------------------------------------|
| Small tables with linear constraints and `epsilon > 0` | As one problem, with the rows repeated (`stacked`)      |
| Any other `Problem` that has an epsilon                | As the parts of one Joint (`joined`)                    |
| A `Joint`, or a problem with a `kl_budget`             | In turn, since a Joint cannot have them as its parts    |

A small member's time is Python's, which stacking pays once. A large one's is in its cells, and as a part it keeps all
its fast paths. If solving together fails, the members are solved in turn, which finds the one at fault.
"""
