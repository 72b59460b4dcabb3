/* The product with factored cell matrices. This text follows that of products.c, in double precision.
 *
 * Each lane of a vector is one cell. Its unknowns are turned into the modes of their values and derivatives, the
 * cell's factors join those, and the transposed tables turn the result into loads.
 */
#define ROWS 8 /* of a table, whose sums stay in registers; tables are padded to a multiple */

typedef struct {
    int rows, columns, to, from;
    const double *entries; /* (block of ROWS rows, column, row in the block) */
} Table;

typedef struct {
    int factor, to, from, modes;
} Link;

typedef struct {
    int links, stride, first, last; /* factors for each kind; the span of the modes that the links read */
    const Link *link;
    const double *factors, *mix;
} Joining;

typedef struct {
    Side source, target;
    int cells, forwards, backwards, joinings, modes;
    const int *kinds;
    const Table *forward, *backward;
    const Joining *joining;
} FactoredPlan;

APART void apply_tables(const Table *table, int count, const Vector *x, Vector *y)
{
    for (; count--; table++) {
        const double *entry = table->entries;
        for (int i = 0; i < table->rows; i += ROWS) {
            Vector sums[ROWS] = {0};
            for (int j = 0; j < table->columns; j++, entry += ROWS) {
                const Vector value = x[table->from + j];
                UNROLL for (int r = 0; r < ROWS; r++) sums[r] += entry[r] * value;
            }
            const int left = table->rows - i;
            UNROLL for (int r = 0; r < ROWS; r++) if (r < left) y[table->to + i + r] = sums[r];
        }
    }
}

APART void join(const FactoredPlan *plan, const Joining *term, const int *kinds, const Vector *modes, Vector *mixed,
                Vector *factors, Vector *out)
{
    const int sources = plan->source.width;
    for (int lane = 0; lane < LANES; lane++) {
        const double *own = term->factors + (long)kinds[lane] * term->stride;
        for (int e = 0; e < term->links; e++) factors[e][lane] = own[term->link[e].factor];
    }
    for (int o = 0; o < plan->target.width; o++, out += plan->modes) {
        int used = 0;
        for (int s = 0; s < sources; s++) {
            const double weight = term->mix[o * sources + s];
            const Vector *from = modes + s * plan->modes;
            if (weight == 0) continue;
            if (used++) for (int m = term->first; m < term->last; m++) mixed[m] += weight * from[m];
            else for (int m = term->first; m < term->last; m++) mixed[m] = weight * from[m];
        }
        for (int e = 0; used && e < term->links; e++) {
            const Link link = term->link[e];
            const Vector factor = factors[e];
            _Pragma("GCC unroll 2") for (int m = 0; m < link.modes; m++) out[link.to + m] += factor * mixed[link.from + m];
        }
    }
}

INLINE void gather_lane(int split, int scaled, const Side side, long cell, const double *owned, const double *ghosts,
                        double *x)
{
    const int *numbers = side.numbers + cell * side.count;
    ghosts -= (long)side.owned * side.stride;
    for (int s = 0; s < side.width; s++, x += side.count * LANES)
        UNROLL for (int j = 0; j < side.count; j++) x[j * LANES] = SCALE(numbers[j]) * ROW(numbers[j])[s];
}

INLINE void scatter_lane(int split, int scaled, const Side side, long cell, double *owned, double *ghosts, const double *y)
{
    const int *numbers = side.numbers + cell * side.count;
    ghosts -= (long)side.owned * side.stride;
    for (int s = 0; s < side.width; s++, y += side.count * LANES)
        UNROLL for (int i = 0; i < side.count; i++) ROW(numbers[i])[s] += SCALE(numbers[i]) * y[i * LANES];
}

int apply_factored(const FactoredPlan *plan, const double *x_owned, const double *x_ghosts, double *y_owned,
                   double *y_ghosts)
{
    const Side source = plan->source, target = plan->target;
    int links = 0;
    for (int t = 0; t < plan->joinings; t++) links = plan->joining[t].links > links ? plan->joining[t].links : links;
    const size_t size = (size_t)(source.width + target.width) * (source.count + plan->modes) + plan->modes + links;
    Vector *x = aligned_alloc(64, (size * BYTES / 64 + 1) * 64);
    if (!x) return 1;
    memset(x, 0, size * BYTES);
    Vector *y = x + source.width * source.count, *modes = y + target.width * target.count;
    Vector *out = modes + source.width * plan->modes, *mixed = out + target.width * plan->modes;
    const unsigned mode = GET_MODE();
    SET_MODE(mode | FLUSH_TO_ZERO);

    for (long first = 0; first < plan->cells; first += LANES) {
        const int count = plan->cells - first < LANES ? plan->cells - first : LANES;
        int kinds[LANES];
        for (int lane = 0; lane < LANES; lane++) kinds[lane] = plan->kinds[first + (lane < count ? lane : 0)];
        for (int lane = 0; lane < count; lane++)
            BY_CASE(gather_lane, source, first + lane, x_owned, x_ghosts, (double *)x + lane);
        for (int s = 0; s < source.width; s++)
            apply_tables(plan->forward, plan->forwards, x + s * source.count, modes + s * plan->modes);
        memset(out, 0, (size_t)target.width * plan->modes * BYTES);
        for (int t = 0; t < plan->joinings; t++) join(plan, plan->joining + t, kinds, modes, mixed, mixed + plan->modes, out);
        for (int o = 0; o < target.width; o++)
            apply_tables(plan->backward, plan->backwards, out + o * plan->modes, y + o * target.count);
        for (int lane = 0; lane < count; lane++)
            BY_CASE(scatter_lane, target, first + lane, y_owned, y_ghosts, (double *)y + lane);
    }
    SET_MODE(mode);
    free(x);
    return 0;
}
