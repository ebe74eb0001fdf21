"""The data, and how they arise from a model's states.

`distributions` and `custom` hold the observation models that users choose from. `observed_data`
puts a data frame on the model's clock, with the `windows` over which increases are counted.
`formulas` traces what each column observes. The two modules of checks give notes on data that
look misread.
"""
