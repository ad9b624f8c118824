"""All the Gaussian sites of the model as one vector, with its prior precision and its design."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag, solve_triangular
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from numpyro_models.distributions import MaternProcess
from numpyro_models.inference.kernels.banded import PANEL, Factor, Layout
from numpyro_models.inference.padding import as_input, next_multiple, padded, room_for
from numpyro_models.spatial import Mesh
from numpyro_models.spatial.ordering import bandwidth, narrowed
from numpyro_models.tms.mapping.data import Data
from numpyro_models.tms.mapping.effects import Loading
from numpyro_models.tms.mapping.priors import Priors, coefficient_prior

# The directions that ICAR and the random walk hold at zero get this precision, relative to the
# walk's own. They lie along fixed effects, whose vague prior swallows the variance that is left.
_PINNED = 1e6

Hyper = Mapping[str, Array]


class Latent:
    """The predictor is `offset + design(vector)`, and the vector's prior mean is zero.

    With `pad`, there are further pulses that load on nothing, and the SPDE field has further
    vertices that are standard normal. Maps of about one size then have the same shapes.
    """

    def __init__(self, data: Data, priors: Priors, pad: bool = False) -> None:
        self.data = data
        rows = room_for(len(data.pulses), 1, 512) if pad else len(data.pulses)
        self.present = np.arange(rows) < len(data.pulses)
        effects = data.effects
        self._mean, self._coefficient_sd = coefficient_prior(data, priors)
        self.offset = self.per_row(effects.basis @ self._mean)
        sizes = {"coefficients": len(self._mean)}
        if effects.groups:
            sizes["group_effect"] = len(effects.levels)
        if effects.smooth:
            sizes["smooth"] = len(effects.knots)
            lines = np.linalg.qr(np.vander(np.arange(sizes["smooth"]), 2))[0]
            self._trend = lines @ lines.T

        if data.field == "spde":
            order, width = _band(data.mesh, search=pad)
            if pad:
                order = np.r_[order, len(order) : next_multiple(len(order), 21 * PANEL)]
                width = next_multiple(width, 52)  # twice that holds a default mesh
            self.layout = Layout.of(len(order), width, sum(sizes.values()))
            self._places = {"field": order}
            self._mesh_terms = _mesh_terms(data.mesh, order, self.layout)
        else:
            sizes = {"field": len(data.nodes), **sizes}
            self.layout = Layout(0, 0, sum(sizes.values()))
            self._places = {}
            if data.field != "matern":
                self._modes = np.linalg.eigh(data.graph.laplacian.toarray())
        ends = self.layout.banded + np.cumsum(list(sizes.values()))
        for (name, size), end in zip(sizes.items(), ends, strict=True):
            self._places[name] = np.arange(end - size, end)

        index = np.hstack([self._places[name][on.index] for name, on in data.loadings.items()])
        weight = np.hstack([on.weight for on in data.loadings.values()])
        index = self.per_row(index)
        self.loading = Loading(index, padded(weight, rows))
        first, second = np.triu_indices(index.shape[1])
        self._pairs = self.layout.position(index[:, first], index[:, second])
        self._products = self.loading.weight[:, first] * self.loading.weight[:, second]

    def per_row(self, values: np.ndarray) -> np.ndarray:
        """The pulses' values, with the last one's repeated for the rows of padding."""
        return values[np.minimum(np.arange(len(self.present)), len(values) - 1)]

    def design(self, vector: Array) -> Array:
        """The design matrix times the latent vector, with shape (pulses,)."""
        return jnp.sum(vector[self.loading.index] * self.loading.weight, axis=1)

    def design_transposed(self, values: Array) -> Array:
        """The transposed design matrix times a value per pulse, in the latent vector's shape."""
        spread = values[:, None] * self.loading.weight
        return jnp.zeros(self.layout.size).at[self.loading.index].add(spread)

    def factorise(self, hyper: Hyper, weights: Array) -> tuple[Factor, Array]:
        """The factor of prior precision + design' diag(weights) design, and the prior's log-det."""
        blocks, log_det = self._effect_precisions(hyper)
        if self.data.field == "spde":
            panels, field_log_det = self._mesh_precision(hyper)
        else:
            field, field_log_det = self._dense_precision(hyper)
            panels = jnp.zeros(0)
            blocks = [field, *blocks]
        entries = jnp.concatenate([panels, block_diag(*blocks).ravel()])
        entries = entries.at[self._pairs].add(weights[:, None] * self._products)
        return self.layout.factorise(entries), log_det + field_log_det

    def sites(self, vector: Array) -> dict[str, Array]:
        """The vector, as the program names and constrains it."""
        sites = {name: vector[places] for name, places in self._places.items()}
        sites["coefficients"] += self._mean
        if self.data.field == "icar":
            sites["field"] -= sites["field"].mean()
        if "smooth" in sites:
            sites["smooth"] -= self._trend @ sites["smooth"]
        return sites

    def vector(self, sites: Hyper) -> Array:
        """The inverse of `sites`."""
        vector = jnp.zeros(self.layout.size).at[self._places["coefficients"]].set(-self._mean)
        for name, places in self._places.items():
            vector = vector.at[places].add(sites[name])
        return vector

    def _effect_precisions(self, hyper: Hyper) -> tuple[list[Array], Array]:
        """The prior precisions of all but the field, and the log of their determinant."""
        effects = self.data.effects
        blocks = [jnp.eye(len(self._mean)) / as_input(self._coefficient_sd) ** 2]
        log_det = jnp.zeros(())
        if effects.groups:
            precisions = hyper["group_sd"][effects.group_of_level] ** -2
            blocks.append(jnp.diag(precisions))
            log_det += jnp.log(precisions).sum()
        if effects.smooth:
            precision = (effects.walk_sd / hyper["smooth_sd"]) ** 2
            blocks.append(precision * (effects.roughness + _PINNED * self._trend))
            log_det += len(effects.knots) * jnp.log(precision)
        return blocks, log_det

    def _mesh_precision(self, hyper: Hyper) -> tuple[Array, Array]:
        """The band of the SPDE field's precision, and the log of its determinant up to a constant.

        The precision is K C^-1 K / (4 pi kappa^2 sd^2), where K = kappa^2 C + G for the mesh's mass
        C and stiffness G.
        """
        positions, terms, eigenvalues, is_vertex = self._mesh_terms
        kappa2 = 8 / hyper["range"] ** 2
        scale = 1 / (4 * np.pi * kappa2 * hyper["field_sd"] ** 2)
        values = scale * (kappa2**2 * terms[0] + 2 * kappa2 * terms[1] + terms[2]) + terms[3]
        panels = jnp.zeros(self.layout.panel_entries).at[positions].set(values, mode="drop")
        return panels, is_vertex @ (jnp.log(scale) + 2 * jnp.log(kappa2 + eigenvalues))

    def _dense_precision(self, hyper: Hyper) -> tuple[Array, Array]:
        """The precision of any other field, and the log of its determinant."""
        data = self.data
        sd = hyper["field_sd"]
        if data.field == "matern":
            root = jnp.linalg.cholesky(
                MaternProcess(data.nodes, hyper["range"], sd, 1.0).covariance_matrix,
                symmetrize_input=False,
            )
            inverse = solve_triangular(root, jnp.eye(len(root)), lower=True)
            return inverse.T @ inverse, -2 * jnp.log(root.diagonal()).sum()
        values, vectors = self._modes  # the first mode is the constant
        if data.field == "icar":
            precisions = np.r_[_PINNED, values[1:]] / sd**2
        elif data.field == "bym":
            precisions = 1 / (hyper["independent_sd"] ** 2 + sd**2 * np.r_[0, 1 / values[1:]])
        else:
            precisions = (hyper["rho"] * np.r_[0, values[1:]] + 1 - hyper["rho"]) / sd**2
        return (vectors * precisions) @ vectors.T, jnp.log(precisions).sum()


def _band(mesh: Mesh, search: bool) -> tuple[np.ndarray, int]:
    """Each vertex's place in a narrow ordering, and the bandwidth of the precision under it."""
    corners = Loading.picking(mesh.triangles).matrix(mesh.num_vertices)
    touching = (corners.T @ corners).tocsr()
    two_steps = (touching @ touching).tocsr()
    # Sweeping along the map is usually narrowest; Cuthill-McKee's order covers odd shapes.
    centred = mesh.vertices - mesh.vertices.mean(axis=0)
    along = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1]
    orders = [np.argsort(along), reverse_cuthill_mckee(touching, symmetric_mode=True)]
    places = [np.argsort(order) for order in orders]
    if search:
        places[0] = narrowed(two_steps, places[0])
    widths = [bandwidth(two_steps, place) for place in places]
    return places[int(np.argmin(widths))], min(widths)


def _mesh_terms(mesh: Mesh, order: np.ndarray, layout: Layout) -> tuple[np.ndarray, ...]:
    """The parts of the SPDE's precision, with shapes that the layout all but decides.

    Returns:
        The stored positions of the entries, where those past the end are spare; the entries of C,
        G, G C^-1 G and the padding's identity; G's eigenvalues; and 1 for each true eigenvalue.
    """
    mass, stiffness = sparse.diags_array(mesh.mass), mesh.stiffness
    parts = []
    for matrix in (mass, stiffness, stiffness @ mass.power(-1) @ stiffness):
        lower = sparse.tril(matrix, format="coo")
        parts.append((layout.position(order[lower.row], order[lower.col]), lower.data))
    padding = np.arange(mesh.num_vertices, layout.banded)
    parts.append((layout.position(padding, padding), np.ones(len(padding))))
    positions = np.unique(np.concatenate([where for where, _ in parts]))
    room = next_multiple(len(positions), 4 * layout.banded)
    positions = padded(positions, room, layout.panel_entries)
    terms = np.zeros((len(parts), len(positions)))
    for term, (where, values) in zip(terms, parts, strict=True):
        term[np.searchsorted(positions, where)] = values
    is_vertex = padded(np.ones(mesh.num_vertices), layout.banded)
    return positions, terms, padded(mesh.modes[0], layout.banded), is_vertex
