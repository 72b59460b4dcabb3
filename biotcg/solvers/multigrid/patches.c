/* Numbers the unknowns of vertex patches and assembles their matrices from cell matrices. */
#include <stddef.h>
#include <stdint.h>

typedef struct {
    int row, rows, column, columns;
    const double *const *matrices;
    const double *weight; /* real and imaginary part */
} Term;

typedef struct {
    const int *starts, *cells; /* the cells of each patch: first its star, in an order that translates share */
    const uint8_t *bits;       /* for each of them, the bit of the patch's vertex; 0 outside the star */
    const int *unknowns, *kinds;
    const uint8_t *corners, *free;
    int *slots; /* for each unknown its place in the patch at hand, else -1 */
    int cell_size;
    int vector; /* a cell's first unknowns, this many, are the vector field's */
    int closed; /* whether those join the patch wherever they lie */
} Patches;

static uint64_t stir(uint64_t hash, uint64_t value)
{
    hash = (hash ^ value) * 0x9E3779B97F4A7C15u;
    return hash ^ hash >> 29;
}

/* Writes each patch's members one after the other, with its size and a hash that equal patches share. */
void number(const Patches *p, int count, int *members, int *sizes, uint64_t *hashes)
{
    for (int patch = 0; patch < count; patch++) {
        int size = 0;
        uint64_t sum = 0;
        /* The scalars come last, since their pivots may be 0 until the vector field is eliminated. */
        for (int scalars = 0; scalars < 2; scalars++)
            for (int entry = p->starts[patch]; entry < p->starts[patch + 1]; entry++) {
                const size_t first = (size_t)p->cells[entry] * p->cell_size;
                for (int i = scalars * p->vector; p->bits[entry] && i < (scalars ? p->cell_size : p->vector); i++) {
                    const int unknown = p->unknowns[first + i];
                    const int inside = (p->closed && !scalars) || p->corners[first + i] & p->bits[entry];
                    if (inside && p->free[unknown] && p->slots[unknown] < 0) {
                        p->slots[unknown] = size;
                        members[size++] = unknown;
                    }
                }
            }
        for (int entry = p->starts[patch]; entry < p->starts[patch + 1]; entry++) {
            const int *unknowns = p->unknowns + (size_t)p->cells[entry] * p->cell_size;
            uint64_t hash = stir(1, p->kinds[p->cells[entry]]);
            for (int i = 0; i < p->cell_size; i++) hash = stir(hash, p->slots[unknowns[i]] + 2);
            sum += hash;
        }
        for (int i = 0; i < size; i++) p->slots[members[i]] = -1;
        members += size;
        sizes[patch] = size;
        hashes[patch] = sum;
    }
}

/* Adds the terms to the matrices of some patches of one size, with `width` numbers in an entry. */
void assemble(const Patches *p, int count, const int *chosen, const int *members, int size, int terms, const Term *term,
              int width, double *result)
{
    int places[p->cell_size], inside[p->cell_size];
    for (int n = 0; n < count; n++, members += size, result += width * (size_t)size * size) {
        for (int i = 0; i < size; i++) p->slots[members[i]] = i;
        for (int entry = p->starts[chosen[n]]; entry < p->starts[chosen[n] + 1]; entry++) {
            const int cell = p->cells[entry];
            for (int i = 0; i < p->cell_size; i++) places[i] = p->slots[p->unknowns[(size_t)cell * p->cell_size + i]];
            for (const Term *t = term; t < term + terms; t++) {
                const double *matrix = t->matrices[p->kinds[cell]];
                int rows = 0;
                for (int i = 0; i < t->rows; i++)
                    if (places[t->row + i] >= 0) inside[rows++] = i;
                for (int j = 0; matrix && j < t->columns; j++) {
                    if (places[t->column + j] < 0) continue;
                    double *line = result + width * (size_t)places[t->column + j] * size;
                    for (int m = 0; m < rows; m++) {
                        const double value = matrix[(size_t)j * t->rows + inside[m]];
                        double *entry = line + width * places[t->row + inside[m]];
                        entry[0] += t->weight[0] * value;
                        if (width == 2) entry[1] += t->weight[1] * value;
                    }
                }
            }
        }
        for (int i = 0; i < size; i++) p->slots[members[i]] = -1;
    }
}
