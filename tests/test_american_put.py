import jax
import pytest

import jaxlcp

METHOD = jaxlcp.PSOR(1.3, ordering="multicolour")


# Prices by QuantLib 1.44's QdFpAmericanEngine, with its high-precision scheme.
@pytest.mark.parametrize(
    ("spot", "strike", "rate", "volatility", "years", "price"),
    [
        (36, 40, 0.06, 0.2, 1, 4.486674),
        (100, 100, 0.05, 0.3, 1, 9.870064),
        (44, 40, 0.06, 0.4, 2, 5.646731),
    ],
)
@pytest.mark.slow
def test_prices(spot, strike, rate, volatility, years, price):
    put = jaxlcp.gallery.AmericanPut(strike, years)
    assert float(put.price(spot, rate, volatility, METHOD)) == pytest.approx(price, abs=1e-3)


def test_rho_and_vega_against_finite_differences():
    put = jaxlcp.gallery.AmericanPut(40, 1, points=301, steps=20)
    both = jax.jit(jax.value_and_grad(lambda r, v: put.price(36, r, v, METHOD, rtol=1e-12), (0, 1)))
    h, (rho, vega) = 1e-6, both(0.06, 0.2)[1]
    assert float(both(0.06 + h, 0.2)[0] - both(0.06 - h, 0.2)[0]) / (2 * h) == pytest.approx(
        float(rho), 1e-4
    )
    assert float(both(0.06, 0.2 + h)[0] - both(0.06, 0.2 - h)[0]) / (2 * h) == pytest.approx(
        float(vega), 1e-4
    )


def test_another_rate_compiles_nothing(caplog):
    put = jaxlcp.gallery.AmericanPut(40, 1, points=101, steps=10)
    dear = put.price(36, 0.05, 0.2, METHOD, max_iterations=999)
    with jax.log_compiles():
        assert float(put.price(36, 0.06, 0.2, METHOD, max_iterations=999)) < float(dear)
    assert "Compiling" not in caplog.text
    same = jaxlcp.gallery.AmericanPut(40, jax.numpy.array(1.0), points=101, steps=10)
    assert float(same.price(36, 0.05, 0.2, METHOD)) == pytest.approx(float(dear))
