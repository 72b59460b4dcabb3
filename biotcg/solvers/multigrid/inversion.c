/* Inverts symmetric matrices, real or complex, in single precision and on their lower triangles alone.
 *
 * It is Gauss and Jordan's elimination without pivoting, a few pivots at a time. A last row, which is no pivot,
 * carries a right side along, so that the caller can tell how good the inverse is.
 */
#include <stddef.h>
#include <string.h>

#if defined(__AVX512F__)
#define LANES 16
#elif defined(__AVX__)
#define LANES 8
#else
#define LANES 4
#endif
#define PIVOTS 16
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 4")

typedef float Vector __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

/* Imaginary parts lie `ld` behind the real ones, row by row. */
#define ROW(matrix, row) ((matrix) + (size_t)(row) * parts * ld)

/* Turns the pivots' rows into the block's inverse times them, with that inverse in the block's place. */
INLINE void reduce(int parts, float *rows, int ld, int first, int count)
{
    for (int k = 0; k < count; k++) {
        float *own = ROW(rows, k);
        const float a = own[first + k], b = parts == 2 ? own[ld + first + k] : 0, square = a * a + b * b;
        for (int turn = 0; turn < count; turn++) {
            /* The pivot's row is divided first, and then leaves the others. */
            float *row = ROW(rows, (k + turn) % count);
            const float re = turn ? -row[first + k] : a / square;
            const float im = parts == 1 ? 0 : turn ? -row[ld + first + k] : -b / square, kept = turn > 0;
            row[first + k] = !turn;
            if (parts == 2) row[ld + first + k] = 0;
            for (int j = 0; j < ld; j += LANES) {
                const Vector x = *(Vector *)(own + j), y = parts == 2 ? *(Vector *)(own + ld + j) : (Vector){0};
                *(Vector *)(row + j) = kept * *(Vector *)(row + j) + re * x - im * y;
                if (parts == 2) *(Vector *)(row + ld + j) = kept * *(Vector *)(row + ld + j) + re * y + im * x;
            }
        }
    }
}

/* matrix -= left' right, on four rows and two vectors of columns. */
INLINE void update(int parts, float *matrix, int ld, const float *left, const float *right, int count)
{
    Vector sums[4][2][2];
    UNROLL for (int r = 0; r < 4; r++)
        UNROLL for (int v = 0; v < 2; v++)
            UNROLL for (int part = 0; part < parts; part++)
                sums[r][v][part] = *(Vector *)(ROW(matrix, r) + part * ld + v * LANES);
    for (int k = 0; k < count; k++, left += parts * ld, right += parts * ld)
        UNROLL for (int r = 0; r < 4; r++)
            UNROLL for (int v = 0; v < 2; v++) {
                const Vector x = *(const Vector *)(right + v * LANES);
                sums[r][v][0] -= left[r] * x;
                if (parts == 1) continue;
                const Vector y = *(const Vector *)(right + ld + v * LANES);
                sums[r][v][0] += left[ld + r] * y;
                sums[r][v][1] -= left[r] * y;
                sums[r][v][1] -= left[ld + r] * x;
            }
    UNROLL for (int r = 0; r < 4; r++)
        UNROLL for (int v = 0; v < 2; v++)
            UNROLL for (int part = 0; part < parts; part++)
                *(Vector *)(ROW(matrix, r) + part * ld + v * LANES) = sums[r][v][part];
}

/* Leaves the inverse's negative, and in the last row the solution. */
INLINE void sweep(int parts, float *matrix, int size, int ld)
{
    float before[PIVOTS * parts * ld] __attribute__((aligned(64))), after[PIVOTS * parts * ld] __attribute__((aligned(64)));
    memset(before, 0, sizeof before);
    for (int first = 0; first < size; first += PIVOTS) {
        const int count = size - first < PIVOTS ? size - first : PIVOTS;
#define ENTRY(j, k) (j < first + k ? ROW(matrix, first + k) + j : ROW(matrix, j) + first + k)[part * ld]
#define FOR_PIVOTS_ROWS for (int part = 0; part < parts; part++) for (int j = 0; j <= size; j++) for (int k = 0; k < count; k++)
        FOR_PIVOTS_ROWS ROW(before, k)[part * ld + j] = ENTRY(j, k);
        memcpy(after, before, sizeof before);
        reduce(parts, after, ld, first, count);
        for (int j = 0; j <= size; j += 2 * LANES)
            for (int i = j; i <= size; i += 4) update(parts, ROW(matrix, i) + j, ld, before + i, after + j, count);
        FOR_PIVOTS_ROWS ENTRY(j, k) = (j >= first && j < first + count ? -1 : 1) * ROW(after, k)[part * ld + j];
    }
}

/* Of S A S, where `scales` holds the diagonals S. `results` is (matrix, ld, part, ld), for a multiple ld of 32 above
 * the size, and starts as zeros. */
void invert(int count, int size, int parts, const double *matrices, const double *scales, const double *right, int ld,
            float *results)
{
    for (int n = 0; n < count; n++, scales += size, results = ROW(results, ld)) {
        for (int i = 0; i < size; i++, matrices += parts * size) {
            float *row = ROW(results, i);
            if (parts == 1)
                for (int j = 0; j <= i; j++) row[j] = -scales[i] * scales[j] * matrices[j];
            else
                for (int j = 0; j <= i; j++) {
                    row[j] = -scales[i] * scales[j] * matrices[2 * j];
                    row[ld + j] = -scales[i] * scales[j] * matrices[2 * j + 1];
                }
            ROW(results, size)[i] = -right[i];
        }
        if (parts == 1) sweep(1, results, size, ld);
        else sweep(2, results, size, ld);
    }
}
