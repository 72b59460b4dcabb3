/* METIS's nested dissection of a graph with weighted vertices. */
#include <metis.h>
#include <stdlib.h>

_Static_assert(sizeof(idx_t) == sizeof(int), "METIS must have 32-bit indices");

/* Writes the vertices in their new order, and returns 0 on success. */
int dissect(int count, int *starts, int *neighbours, int *weights, int *order)
{
    idx_t options[METIS_NOPTIONS], *places = malloc(count * sizeof(idx_t));
    if (!places) return 1;
    METIS_SetDefaultOptions(options);
    options[METIS_OPTION_COMPRESS] = 0;
    const int status = METIS_NodeND(&count, starts, neighbours, weights, options, order, places);
    free(places);
    return status != METIS_OK;
}
