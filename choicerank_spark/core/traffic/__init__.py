"""Turn the traffic that the user gave into the arrivals and departures that are fitted.

Read `adjustments` first. After the fit, `fitted_arrivals` compares the flows with that traffic.
"""
