/* Gather, multiply and scatter: the one kernel behind the operator, the smoother and the transfers.
 *
 * An item is a cell or a patch. For each item, y[outputs] += sum over terms of mix (x) matrix . x[inputs],
 * where x and y have a row per unknown and a column per stage. Items of one kind share their matrices
 * and form a run, which is multiplied as a batch. Rows may be scaled as they are gathered and scattered.
 *
 * Compile with REAL, the type of the matrices' entries and of the arithmetic.
 * Matrices lie column by column, and up to one vector past a matrix's end is read and ignored.
 */
#include <stdlib.h>
#include <string.h>

/* Subnormal numbers, which fill the ground ahead of a wave, would slow the arithmetic many times over.
 * They count as zero inside this kernel only, since other libraries in the process rely on them. */
#ifdef __SSE2__
#include <xmmintrin.h>
#define GET_MODE() _mm_getcsr()
#define SET_MODE(mode) _mm_setcsr(mode)
#else
#define GET_MODE() 0
#define SET_MODE(mode) (void)(mode)
#endif
#define FLUSH_TO_ZERO 0x8040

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
#define FEW 4      /* the same for a single item */
#define SMALL_BYTES 200000
#define COLUMNS 48 /* columns of a batch */
#define INLINE static inline __attribute__((always_inline))
#define APART static __attribute__((noinline))
#define UNROLL _Pragma("GCC unroll 8")

typedef REAL Vector __attribute__((vector_size(BYTES), aligned(sizeof(REAL)), may_alias));
typedef double Pair __attribute__((vector_size(16), aligned(8), may_alias));
typedef REAL Twin __attribute__((vector_size(2 * sizeof(REAL)), aligned(sizeof(REAL)), may_alias));

typedef struct {
    int row, rows, column, columns;
    const REAL *const *matrices; /* by kind; null for a zero matrix */
    const double *mix;             /* target's width by source's width */
} Term;

typedef struct {
    const int *numbers;       /* local numbers, item by item */
    const double *scale;      /* by local number; may be null */
    int count;                /* numbers per item */
    int owned, ghosts;        /* the owned numbers come first */
    int stride, first, width; /* columns: of the array, the first one used, and how many */
} Side;

typedef struct {
    Side source, target;
    int runs, terms;
    const int *starts, *kinds;
    const Term *term;
    const double *gains; /* by kind, for triangles.c; may be null */
} Plan;

/* Where an entry of a batch's inputs lies. Columns are interleaved in pairs, so that a row's pair is one store. */
#define AT(row, column) ((column) / 2 * 2 * ldx + 2 * (row) + (column) % 2)

INLINE Vector load(const REAL *entries) { return *(const Vector *)entries; }

/* Adds the first `rows` lanes of the value to y. The other lanes hold leftovers, which a mask keeps out. */
INLINE void add_rows(REAL *y, Vector value, int rows)
{
    typedef __typeof__((Vector){0} < (Vector){0}) Mask;
    Vector lane;
    for (int i = 0; i < LANES; i++) lane[i] = i;
    *(Vector *)y += rows >= LANES ? value : (Vector)((Mask)value & (lane < (REAL)rows));
}

/* t = matrix . x on some rows and TILE columns. With a 2 x 2 `mix`, pairs of columns are mixed and added to t. */
INLINE void tile(int vectors, const REAL *matrix, int rows, int left, int columns, const REAL *x, int ldx, REAL *t,
                 int ldt, const REAL *mix)
{
    Vector sums[MOST_VECTORS][TILE];
    UNROLL for (int v = 0; v < vectors; v++)
        UNROLL for (int c = 0; c < TILE; c++) sums[v][c] = (Vector){0};
    for (int j = 0; j < columns; j++, matrix += rows) {
        Vector w[MOST_VECTORS];
        UNROLL for (int v = 0; v < vectors; v++) w[v] = load(matrix + v * LANES);
        UNROLL for (int c = 0; c < TILE; c++) {
            REAL factor = x[AT(j, c)];
            UNROLL for (int v = 0; v < vectors; v++) sums[v][c] += w[v] * factor;
        }
    }
    if (mix) {
        UNROLL for (int c = 0; c < TILE; c++)
            UNROLL for (int v = 0; v < vectors; v++) {
                const Vector mixed = mix[c % 2 * 2] * sums[v][c / 2 * 2] + mix[c % 2 * 2 + 1] * sums[v][c / 2 * 2 + 1];
                add_rows(t + c * ldt + v * LANES, mixed, v < vectors - 1 ? LANES : left - v * LANES);
            }
    } else {
        UNROLL for (int c = 0; c < TILE; c++)
            UNROLL for (int v = 0; v < vectors; v++) *(Vector *)(t + c * ldt + v * LANES) = sums[v][c];
    }
}

/* Many columns: the arithmetic units set the pace. */
APART void multiply_batch(const REAL *matrix, int rows, int columns, const REAL *x, int ldx, REAL *t, int ldt, int n,
                          const REAL *mix)
{
    for (int i = 0; i < rows; i += MOST_VECTORS * LANES) {
        const int vectors = (rows - i + LANES - 1) / LANES;
#define TILES_OF(count)               \
    for (int c = 0; c < n; c += TILE) \
    tile(count, matrix + i, rows, rows - i, columns, x + c * ldx, ldx, t + c * ldt + i, ldt, mix)
        if (vectors >= MOST_VECTORS) TILES_OF(MOST_VECTORS);
        else if (vectors == 1) TILES_OF(1);
        else if (vectors == 2) TILES_OF(2);
        else TILES_OF(MOST_VECTORS - 1);
    }
}

/* Few columns: memory sets the pace, so the matrix is read in the order in which it lies. */
APART void multiply_stream(const REAL *matrix, int rows, int columns, const REAL *x, int ldx, REAL *t, int ldt, int n)
{
    for (int c = 0; c < n; c += 2, x += 2 * ldx, t += 2 * ldt) {
        memset(t, 0, 2 * ldt * sizeof(REAL));
        for (int j = 0; j < columns; j += 4) {
            const REAL *column[4];
            REAL a[4], b[4];
            UNROLL for (int m = 0; m < 4; m++) {
                int inside = j + m < columns;
                column[m] = matrix + (size_t)(inside ? j + m : j) * rows;
                a[m] = inside ? x[AT(j + m, 0)] : 0;
                b[m] = inside ? x[AT(j + m, 1)] : 0;
            }
            const REAL *ahead = column[0] + 4096 / sizeof(REAL);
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

/* y += mix (x) matrix . x on some rows, for one item with few columns. The sums stay in registers. */
INLINE void panel(int vectors, int n, const REAL *matrix, int rows, int left, int columns, const REAL *x, int ldx,
                  REAL *y, int ldy, const double *mix, int targets)
{
    Vector sums[MOST_VECTORS][FEW];
    UNROLL for (int v = 0; v < vectors; v++)
        UNROLL for (int c = 0; c < n; c++) sums[v][c] = (Vector){0};
    for (int j = 0; j < columns; j++, matrix += rows)
        UNROLL for (int v = 0; v < vectors; v++) {
            __builtin_prefetch(matrix + v * LANES + rows * columns);
            const Vector w = load(matrix + v * LANES);
            UNROLL for (int c = 0; c < n; c++) sums[v][c] += w * x[AT(j, c)];
        }
    for (int o = 0; o < targets; o++, mix += n, y += ldy) {
        int used = 0;
        UNROLL for (int c = 0; c < n; c++) used |= mix[c] != 0;
        if (!used) continue;
        UNROLL for (int v = 0; v < vectors; v++) {
            Vector mixed = {0};
            UNROLL for (int c = 0; c < n; c++) mixed += (REAL)mix[c] * sums[v][c];
            add_rows(y + v * LANES, mixed, v < vectors - 1 ? LANES : left - v * LANES);
        }
    }
}

/* One item with a small matrix. That of the next item lies behind it, and is fetched meanwhile. */
APART void multiply_small(const Term *term, const REAL *matrix, int n, const REAL *x, int ldx, REAL *y, int ldy,
                          int targets)
{
    const int rows = term->rows;
    for (int i = 0; i < rows; i += MOST_VECTORS * LANES) {
        const int vectors = (rows - i + LANES - 1) / LANES;
#define PANEL(count, n) panel(count, n, matrix + i, rows, rows - i, term->columns, x, ldx, y + i, ldy, term->mix, targets)
#define PANEL_OF(count) (n == 1 ? PANEL(count, 1) : n == 2 ? PANEL(count, 2) : n == 3 ? PANEL(count, 3) : PANEL(count, FEW))
        if (vectors >= MOST_VECTORS) PANEL_OF(MOST_VECTORS);
        else if (vectors == 1) PANEL_OF(1);
        else if (vectors == 2) PANEL_OF(2);
        else PANEL_OF(MOST_VECTORS - 1);
    }
}

/* The row of a local number, in the owned or in the ghost array, and its factor. */
#define ROW(n) ((!split || n < side.owned ? owned : ghosts) + (long)n * side.stride)
#define SCALE(n) (scaled ? side.scale[n] : 1)
/* Gives each of the four cases a loop of its own, without tests inside. */
#define BY_CASE(function, side, ...)                                                            \
    (side.ghosts ? side.scale ? function(1, 1, side, __VA_ARGS__) : function(1, 0, side, __VA_ARGS__) \
                 : side.scale ? function(0, 1, side, __VA_ARGS__) : function(0, 0, side, __VA_ARGS__))

INLINE void gather(int split, int scaled, const Side side, long item, int items, const double *owned,
                   const double *ghosts, REAL *x, long ldx)
{
    const int *numbers = side.numbers + item * side.count;
    owned += side.first, ghosts += side.first - (long)side.owned * side.stride;
    for (int b = 0, c = 0; b < items; b++, numbers += side.count)
        for (int s = 0; s < side.width; s++, c++) {
            REAL *to = x + AT(0, c);
            if (c % 2 == 0 && s + 1 < side.width) {
                UNROLL for (int j = 0; j < side.count; j++) {
                    const int n = numbers[j];
                    ((Twin *)to)[j] = __builtin_convertvector(SCALE(n) * *(const Pair *)(ROW(n) + s), Twin);
                }
                s++, c++;
            } else
                for (int j = 0; j < side.count; j++) to[2 * j] = SCALE(numbers[j]) * ROW(numbers[j])[s];
        }
}

INLINE void scatter(int split, int scaled, const Side side, long item, int items, double *owned, double *ghosts,
                    const REAL *y, long ldy)
{
    const int *numbers = side.numbers + item * side.count;
    owned += side.first, ghosts += side.first - (long)side.owned * side.stride;
    for (int b = 0; b < items; b++, numbers += side.count) {
        int s = 0;
        for (; s + 1 < side.width; s += 2, y += 2 * ldy)
            UNROLL for (int i = 0; i < side.count; i++) {
                const int n = numbers[i];
                *(Pair *)(ROW(n) + s) += SCALE(n) * __builtin_convertvector((Twin){y[i], y[ldy + i]}, Pair);
            }
        for (; s < side.width; s++, y += ldy)
            for (int i = 0; i < side.count; i++) ROW(numbers[i])[s] += SCALE(numbers[i]) * y[i];
    }
}

/* y += mix (x) t, item by item. */
APART void add_mixed(const Plan *plan, const Term *term, double gain, int items, const REAL *t, REAL *y, int ld)
{
    const int sources = plan->source.width, targets = plan->target.width, rows = term->rows;
    for (int o = 0; o < targets; o++)
        for (int s = 0; s < sources; s++) {
            const REAL factor = gain * term->mix[o * sources + s];
            for (int b = 0; factor != 0 && b < items; b++) {
                const REAL *from = t + (b * sources + s) * ld;
                REAL *to = y + (b * targets + o) * ld;
                for (int i = 0; i < rows; i += LANES) add_rows(to + i, factor * *(const Vector *)(from + i), rows - i);
            }
        }
}

int apply(const Plan *plan, const double *x_owned, const double *x_ghosts, double *y_owned, double *y_ghosts)
{
    const Side source = plan->source, target = plan->target;
    const int batch = source.width < COLUMNS ? COLUMNS / source.width : 1, room = batch * source.width + TILE + 1;
    const int ldx = source.count, ldy = (target.count / LANES + 2) * LANES;
    const size_t y_size = (size_t)(batch * target.width + TILE) * ldy, t_size = (size_t)room * ldy, x_size = (size_t)room * ldx;
    REAL *y = aligned_alloc(64, ((y_size + t_size + x_size) * sizeof(REAL) / 64 + 1) * 64);
    if (!y) return 1;
    REAL *t = y + y_size, *x = t + t_size;
    memset(x, 0, x_size * sizeof(REAL));
    const unsigned mode = GET_MODE();
    SET_MODE(mode | FLUSH_TO_ZERO);

    for (int run = 0; run < plan->runs; run++) {
        const int kind = plan->kinds[run], end = plan->starts[run + 1];
        for (long first = plan->starts[run]; first < end; first += batch) {
            const int items = end - first < batch ? end - first : batch, n = items * source.width;
            BY_CASE(gather, source, first, items, x_owned, x_ghosts, x, ldx);
            memset(y, 0, (size_t)(items * target.width + (items > 1 ? TILE : 0)) * ldy * sizeof(REAL));
            for (const Term *term = plan->term; term < plan->term + plan->terms; term++) {
                const REAL *matrix = term->matrices[kind];
                const REAL *from = x + AT(term->column, 0);
                if (!matrix) continue;
                if (items == 1 && n <= FEW && term->rows * term->columns * sizeof(REAL) <= SMALL_BYTES) {
                    multiply_small(term, matrix, n, from, ldx, y + term->row, ldy, target.width);
                    continue;
                }
                if (n > 4 && source.width == 2 && target.width == 2) {
                    const REAL mix[] = {term->mix[0], term->mix[1], term->mix[2], term->mix[3]};
                    multiply_batch(matrix, term->rows, term->columns, from, ldx, y + term->row, ldy, n, mix);
                    continue;
                }
                if (n > 4) multiply_batch(matrix, term->rows, term->columns, from, ldx, t, ldy, n, NULL);
                else multiply_stream(matrix, term->rows, term->columns, from, ldx, t, ldy, n);
                add_mixed(plan, term, 1, items, t, y + term->row, ldy);
            }
            BY_CASE(scatter, target, first, items, y_owned, y_ghosts, y, ldy);
        }
    }
    SET_MODE(mode);
    free(y);
    return 0;
}
