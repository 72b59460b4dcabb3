/* Gather, multiply and scatter: the one kernel behind the operator, the smoother and the transfers.
 *
 * An item is a cell or a patch. For each item, y[outputs] += sum over terms of mix (x) matrix . x[inputs],
 * where x and y have a row per unknown and a column per stage. Items of one kind share their matrices
 * and form a run, which is multiplied as a batch.
 *
 * Compile with STORED, the type of the matrices' entries, and REAL, the type of the arithmetic.
 * Matrices lie column by column, and up to one vector past a matrix's end is read and ignored.
 */
#include <stdlib.h>
#include <string.h>

#if defined(__AVX512F__)
#define BYTES 64
#define MOST_VECTORS 4
#elif defined(__AVX__)
#define BYTES 32
#define MOST_VECTORS 2
#else
#define BYTES 16
#define MOST_VECTORS 4
#endif

#define LANES ((int)(BYTES / sizeof(REAL)))
#define TILE 6     /* columns whose sums stay in registers */
#define COLUMNS 48 /* columns of a batch */
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 8")

typedef REAL Vector __attribute__((vector_size(BYTES), aligned(sizeof(REAL)), may_alias));
typedef STORED Packed __attribute__((vector_size(LANES * sizeof(STORED)), aligned(sizeof(STORED)), may_alias));

typedef struct {
    int row, rows, column, columns;
    const STORED *const *matrices; /* by kind; null for a zero matrix */
    const double *mix;             /* target's width by source's width */
} Term;

typedef struct {
    const int *numbers; /* local numbers, item by item */
    int count;          /* of them per item */
    int owned;          /* higher numbers are ghosts */
    int stride, first, width; /* columns: of the array, the first one used, and how many */
} Side;

typedef struct {
    Side source, target;
    int runs, terms;
    const int *starts, *kinds;
    const Term *term;
    const double *gains; /* by kind; may be null */
} Plan;

INLINE Vector load(const STORED *entries)
{
#ifdef WIDEN
    /* Compilers convert 16-bit integers lane by lane unless they are widened first. */
    typedef int Wide __attribute__((vector_size(BYTES)));
    return __builtin_convertvector(__builtin_convertvector(*(const Packed *)entries, Wide), Vector);
#else
    return *(const Packed *)entries;
#endif
}

INLINE void tile(int vectors, const STORED *matrix, int rows, int columns, const REAL *x, int ldx, REAL *t, int ldt)
{
    Vector sums[MOST_VECTORS][TILE] = {0};
    for (int j = 0; j < columns; j++) {
        Vector w[MOST_VECTORS];
        UNROLL for (int v = 0; v < vectors; v++) w[v] = load(matrix + (size_t)j * rows + v * LANES);
        UNROLL for (int c = 0; c < TILE; c++) {
            REAL factor = x[c * ldx + j];
            UNROLL for (int v = 0; v < vectors; v++) sums[v][c] += w[v] * factor;
        }
    }
    UNROLL for (int c = 0; c < TILE; c++)
        UNROLL for (int v = 0; v < vectors; v++) *(Vector *)(t + c * ldt + v * LANES) = sums[v][c];
}

/* Many columns: the arithmetic units set the pace. */
static void multiply_batch(const STORED *matrix, int rows, int columns, const REAL *x, int ldx, REAL *t, int ldt, int n)
{
    for (int i = 0; i < rows; i += MOST_VECTORS * LANES) {
        int left = (rows - i + LANES - 1) / LANES;
        for (int c = 0; c < n; c += TILE) {
#define TILE_OF(vectors) tile(vectors, matrix + i, rows, columns, x + c * ldx, ldx, t + c * ldt + i, ldt)
            if (left >= MOST_VECTORS) TILE_OF(MOST_VECTORS);
            else if (left == 1) TILE_OF(1);
            else if (left == 2) TILE_OF(2);
            else TILE_OF(MOST_VECTORS - 1);
        }
    }
}

/* Few columns: memory sets the pace, so the matrix is read in the order in which it lies. */
static void multiply_stream(const STORED *matrix, int rows, int columns, const REAL *x, int ldx, REAL *t, int ldt, int n)
{
    for (int c = 0; c < n; c += 2, x += 2 * ldx, t += 2 * ldt) {
        memset(t, 0, 2 * ldt * sizeof(REAL));
        for (int j = 0; j < columns; j += 4) {
            const STORED *column[4];
            REAL a[4], b[4];
            UNROLL for (int m = 0; m < 4; m++) {
                int inside = j + m < columns;
                column[m] = matrix + (size_t)(inside ? j + m : j) * rows;
                a[m] = inside ? x[j + m] : 0;
                b[m] = inside ? x[ldx + j + m] : 0;
            }
            const STORED *ahead = column[0] + 4096 / sizeof(STORED);
            for (int i = 0; i < rows; i += LANES) {
                Vector *first = (Vector *)(t + i), *second = (Vector *)(t + ldt + i), p = *first, q = *second;
                UNROLL for (int m = 0; m < 4; m++) {
                    __builtin_prefetch(ahead + 4 * i + m * LANES);
                    Vector w = load(column[m] + i);
                    p += w * a[m];
                    q += w * b[m];
                }
                *first = p;
                *second = q;
            }
        }
    }
}

INLINE void gather(int width, Side side, const int *numbers, const double *owned, const double *ghosts, REAL *x, int ldx)
{
    for (int j = 0; j < side.count; j++) {
        long n = numbers[j];
        const double *row = (n < side.owned ? owned + n * side.stride : ghosts + (n - side.owned) * side.stride) + side.first;
        for (int s = 0; s < width; s++) x[s * ldx + j] = row[s];
    }
}

INLINE void scatter(int width, Side side, const int *numbers, double *owned, double *ghosts, const REAL *y, int ldy)
{
    for (int i = 0; i < side.count; i++) {
        long n = numbers[i];
        double *row = (n < side.owned ? owned + n * side.stride : ghosts + (n - side.owned) * side.stride) + side.first;
        for (int s = 0; s < width; s++) row[s] += y[s * ldy + i];
    }
}

/* A constant width lets the compiler unroll the usual cases. */
#define BY_WIDTH(function, side, ...)                         \
    if (side.width == 2) function(2, side, __VA_ARGS__);      \
    else if (side.width == 1) function(1, side, __VA_ARGS__); \
    else function(side.width, side, __VA_ARGS__)

/* Rows of t past the term's end hold leftovers, which the mask keeps out of y. */
INLINE void add_multiple(REAL *y, const REAL *t, int items, int y_step, int t_step, REAL factor, int rows)
{
    typedef __typeof__((Vector){0} < (Vector){0}) Mask;
    int whole = rows / LANES * LANES;
    Vector lane;
    for (int i = 0; i < LANES; i++) lane[i] = i;
    Mask tail = lane < (REAL)(rows - whole);
    for (int b = 0; b < items; b++, y += y_step, t += t_step) {
        for (int i = 0; i < whole; i += LANES) *(Vector *)(y + i) += factor * *(const Vector *)(t + i);
        if (whole < rows) *(Vector *)(y + whole) += factor * (Vector)((Mask) * (const Vector *)(t + whole) & tail);
    }
}

int apply(const Plan *plan, const double *x_owned, const double *x_ghosts, double *y_owned, double *y_ghosts)
{
    const Side source = plan->source, target = plan->target;
    const int batch = source.width < COLUMNS ? COLUMNS / source.width : 1, room = batch * source.width + TILE;
    const int ldx = source.count, ldy = (target.count / LANES + 2) * LANES;
    const size_t y_size = (size_t)batch * target.width * ldy, t_size = (size_t)room * ldy, x_size = (size_t)room * ldx;
    REAL *y = aligned_alloc(64, ((y_size + t_size + x_size) * sizeof(REAL) / 64 + 1) * 64);
    if (!y) return 1;
    REAL *t = y + y_size, *x = t + t_size;
    memset(x, 0, x_size * sizeof(REAL));

    for (int run = 0; run < plan->runs; run++) {
        const int kind = plan->kinds[run], end = plan->starts[run + 1];
        const double gain = plan->gains ? plan->gains[kind] : 1;
        for (long first = plan->starts[run]; first < end; first += batch) {
            const int items = end - first < batch ? end - first : batch, n = items * source.width;
            for (int b = 0; b < items; b++) {
                const int *numbers = source.numbers + (first + b) * source.count;
                BY_WIDTH(gather, source, numbers, x_owned, x_ghosts, x + b * source.width * ldx, ldx);
            }
            memset(y, 0, (size_t)items * target.width * ldy * sizeof(REAL));
            for (const Term *term = plan->term; term < plan->term + plan->terms; term++) {
                const STORED *matrix = term->matrices[kind];
                if (!matrix) continue;
                (n > 4 ? multiply_batch : multiply_stream)(matrix, term->rows, term->columns, x + term->column, ldx, t, ldy, n);
                for (int o = 0; o < target.width; o++)
                    for (int s = 0; s < source.width; s++) {
                        const REAL factor = gain * term->mix[o * source.width + s];
                        if (factor != 0)
                            add_multiple(y + o * ldy + term->row, t + s * ldy, items, target.width * ldy,
                                         source.width * ldy, factor, term->rows);
                    }
            }
            for (int b = 0; b < items; b++) {
                const int *numbers = target.numbers + (first + b) * target.count;
                BY_WIDTH(scatter, target, numbers, y_owned, y_ghosts, y + b * target.width * ldy, ldy);
            }
        }
    }
    free(y);
    return 0;
}
