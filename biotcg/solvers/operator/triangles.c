/* Products with symmetric matrices of which only a triangle T is stored, as T x + T' x. It follows products.c.
 *
 * T lies in groups of four columns, each down to the last of their four rows. The entries that it so holds twice
 * are halved. Entries are floats, or where the plan has gains 16-bit integers, which a kind's gain multiplies.
 */

typedef short Shorts __attribute__((vector_size(BYTES / 2), aligned(2), may_alias));
typedef int Integers __attribute__((vector_size(BYTES)));

INLINE Vector entries_at(int shorts, const void *triangle, long place)
{
    if (!shorts) return *(const Vector *)((const float *)triangle + place);
    /* Compilers convert 16-bit integers lane by lane unless they are widened first. */
    const Integers wide = __builtin_convertvector(*(const Shorts *)((const short *)triangle + place), Integers);
    return __builtin_convertvector(wide, Vector);
}

/* The sums of each vector's lanes, in every four lanes a part of them. */
INLINE Vector sums_of_four(Vector a, Vector b, Vector c, Vector d)
{
#if BYTES == 64
#define EACH_FOUR(i, j, k, l) i, j, k, l, i + 4, j + 4, k + 4, l + 4, i + 8, j + 8, k + 8, l + 8, i + 12, j + 12, k + 12, l + 12
#define NEXT 16
#elif BYTES == 32
#define EACH_FOUR(i, j, k, l) i, j, k, l, i + 4, j + 4, k + 4, l + 4
#define NEXT 8
#else
#define EACH_FOUR(i, j, k, l) i, j, k, l
#define NEXT 4
#endif
#ifdef __clang__
#define PICK(x, y, ...) __builtin_shufflevector(x, y, __VA_ARGS__)
#else
#define PICK(x, y, ...) __builtin_shuffle(x, y, (Integers){__VA_ARGS__})
#endif
#define PAIRS(x, y) (PICK(x, y, EACH_FOUR(0, 2, NEXT, NEXT + 2)) + PICK(x, y, EACH_FOUR(1, 3, NEXT + 1, NEXT + 3)))
    const Vector first = PAIRS(a, b), second = PAIRS(c, d);
    return PAIRS(first, second);
}

/* One vector's rows of four columns, on two columns of x. `left` of these rows belong to them. */
INLINE void both_ways(int shorts, const void *triangle, long place, int length, int left, const float *x,
                      const float factors[2][4], float *t, int ld, Vector dots[2][4])
{
    Integers lane;
    for (int i = 0; i < LANES; i++) lane[i] = i;
    Vector sums[2] = {*(Vector *)t, *(Vector *)(t + ld)};
    UNROLL for (int m = 0; m < 4; m++) {
        Vector w = entries_at(shorts, triangle, place + m * length);
        if (left < LANES) w = (Vector)((Integers)w & (lane < left));
        UNROLL for (int c = 0; c < 2; c++) {
            sums[c] += w * factors[c][m];
            dots[c][m] += w * *(const Vector *)(x + c * ld);
        }
    }
    *(Vector *)t = sums[0], *(Vector *)(t + ld) = sums[1];
}

/* t = matrix . x on two columns, which lie `ld` apart and are 0 beyond the matrix's size. */
INLINE void multiply_triangle(int shorts, const void *triangle, int size, const float *x, float *t, int ld)
{
    typedef float Four __attribute__((vector_size(16), aligned(4), may_alias));
    const int bytes = shorts ? 2 : 4;
    memset(t, 0, 2 * ld * sizeof(float));
    long first = 0;
    for (int j = 0; j < size; j += 4, first += 4 * j) {
        const int length = j + 4;
        const float factors[2][4] = {{x[j], x[j + 1], x[j + 2], x[j + 3]},
                                     {x[ld + j], x[ld + j + 1], x[ld + j + 2], x[ld + j + 3]}};
        Vector dots[2][4] = {0};
        int i = 0;
        for (; i + LANES <= length; i += LANES) {
            UNROLL for (int line = 0; line < 4 * LANES * bytes; line += 64)
                __builtin_prefetch((const char *)triangle + (first + 4 * i) * bytes + line + 6144);
            both_ways(shorts, triangle, first + i, length, LANES, x + i, factors, t + i, ld, dots);
        }
        if (i < length) both_ways(shorts, triangle, first + i, length, length - i, x + i, factors, t + i, ld, dots);
        UNROLL for (int c = 0; c < 2; c++) {
            const union { Vector whole; Four parts[LANES / 4]; } sums = {sums_of_four(dots[c][0], dots[c][1], dots[c][2], dots[c][3])};
            Four total = sums.parts[0];
            UNROLL for (int part = 1; part < LANES / 4; part++) total += sums.parts[part];
            *(Four *)(t + c * ld + j) += total;
        }
    }
}

int apply_triangles(const Plan *plan, const double *x_owned, const double *x_ghosts, double *y_owned, double *y_ghosts)
{
    const int size = plan->source.count, ld = (size / LANES + 2) * LANES, columns = (plan->source.width + 1) / 2 * 2;
    const size_t block = (size_t)columns * ld;
    float *pairs = aligned_alloc(64, (4 * block * sizeof(float) / 64 + 1) * 64);
    if (!pairs) return 1;
    float *x = pairs + block, *t = x + block, *y = t + block;
    memset(pairs, 0, 2 * block * sizeof(float));
    const unsigned mode = GET_MODE();
    SET_MODE(mode | FLUSH_TO_ZERO);

    for (int run = 0; run < plan->runs; run++)
        for (long item = plan->starts[run]; item < plan->starts[run + 1]; item++) {
            const int kind = plan->kinds[run];
            BY_CASE(gather, plan->source, item, 1, x_owned, x_ghosts, pairs, ld);
            for (int c = 0; c < columns; c += 2)
                for (int i = 0; i < size; i++)
                    x[c * ld + i] = pairs[c * ld + 2 * i], x[(c + 1) * ld + i] = pairs[c * ld + 2 * i + 1];
            memset(y, 0, block * sizeof(float));
            for (const Term *term = plan->term; term < plan->term + plan->terms; term++) {
                if (!term->matrices[kind]) continue;
                for (int c = 0; c < columns; c += 2)
                    if (plan->gains) multiply_triangle(1, term->matrices[kind], size, x + c * ld, t + c * ld, ld);
                    else multiply_triangle(0, term->matrices[kind], size, x + c * ld, t + c * ld, ld);
                add_mixed(plan, term, plan->gains ? plan->gains[kind] : 1, 1, t, y, ld);
            }
            BY_CASE(scatter, plan->target, item, 1, y_owned, y_ghosts, y, ld);
        }
    SET_MODE(mode);
    free(pairs);
    return 0;
}
