"""The intermediate representation, at two levels.

`expressions` and `program` hold a model as it was written: flows, subscripts, payoffs. `graph`
holds plain array arithmetic, which is all that a backend sees. `lowering` leads from one to the
other, and `problems` names the questions that a backend answers.
"""
