/* A symmetric sparse matrix of dense blocks, of which the lower triangle is kept.
 * Its entries lie block by block, and within a block row by row. Compile with STORED, their real type. */
#include <stddef.h>
#include <stdint.h>

typedef struct {
    int count;
    const int *firsts;         /* each block's first row, and the total at the end */
    const int *starts, *pairs; /* for each block, the blocks up to itself that it meets, in order */
    const int64_t *offsets;    /* for each of these, its first entry */
} Pattern;

/* The entries' rows and columns, counted from 1. */
void indices(const Pattern *p, int *rows, int *columns)
{
    for (int block = 0; block < p->count; block++)
        for (int pair = p->starts[block]; pair < p->starts[block + 1]; pair++)
            for (int i = p->firsts[block]; i < p->firsts[block + 1]; i++)
                for (int j = p->firsts[p->pairs[pair]]; j < p->firsts[p->pairs[pair] + 1] && j <= i; j++)
                    *rows++ = i + 1, *columns++ = j + 1;
}

static int64_t offset_of(const Pattern *p, int block, int other)
{
    int low = p->starts[block], high = p->starts[block + 1] - 1;
    while (low < high) {
        const int middle = (low + high) / 2;
        if (p->pairs[middle] < other) low = middle + 1;
        else high = middle;
    }
    return p->offsets[low];
}

/* Adds the matrices of some cells, scaled on both sides. An entry has `width` numbers; a row of -1 is left out. */
void add(const Pattern *p, int cells, int size, const int *rows, const int *blocks, const double *scales,
         const int *kinds, const double *matrices, int width, STORED *values)
{
    int order[size];
    for (int cell = 0; cell < cells; cell++, rows += size, blocks += size, scales += size) {
        int used = 0;
        for (int a = 0; a < size; a++) {
            if (rows[a] < 0) continue;
            int at = used++;
            for (; at && rows[order[at - 1]] > rows[a]; at--) order[at] = order[at - 1];
            order[at] = a;
        }
        const double *matrix = matrices + (size_t)kinds[cell] * size * size * width;
        for (int top = 0, bottom; top < used; top = bottom) {
            const int block = blocks[order[top]];
            for (bottom = top; bottom < used && blocks[order[bottom]] == block;) bottom++;
            for (int left = 0, right; left < bottom; left = right) {
                const int other = blocks[order[left]], length = p->firsts[other + 1] - p->firsts[other];
                for (right = left; right < used && blocks[order[right]] == other;) right++;
                STORED *target = values + offset_of(p, block, other) * width;
                for (int m = top; m < bottom; m++) {
                    const int a = order[m], i = rows[a] - p->firsts[block];
                    const int64_t line = (other == block ? (int64_t)i * (i + 1) / 2 : (int64_t)i * length) - p->firsts[other];
                    for (int n = left; n < right && rows[order[n]] <= rows[a]; n++) {
                        const int b = order[n];
                        for (int w = 0; w < width; w++)
                            target[(line + rows[b]) * width + w] += scales[a] * scales[b] * matrix[(a * size + b) * width + w];
                    }
                }
            }
        }
    }
}

/* For each block, the rows below it in Cholesky's factor. `parents` and `marks` are scratch space. */
void count_fill(const Pattern *p, int64_t *below, int *parents, int *marks)
{
    for (int block = 0; block < p->count; block++) {
        parents[block] = -1, marks[block] = block, below[block] = 0;
        for (int pair = p->starts[block]; pair < p->starts[block + 1]; pair++)
            for (int other = p->pairs[pair]; marks[other] != block; other = parents[other]) {
                if (parents[other] < 0) parents[other] = block;
                marks[other] = block;
                below[other] += p->firsts[block + 1] - p->firsts[block];
            }
    }
}
