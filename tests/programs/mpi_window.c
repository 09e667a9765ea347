/* Two ranks exchange a number through a shared window. */
#include <mpi.h>
#include <stdio.h>

int main(int argc, char **argv) {
  int rank, unit, *own, *other;
  MPI_Aint size;
  MPI_Win window;
  MPI_Init(&argc, &argv);
  MPI_Comm_rank(MPI_COMM_WORLD, &rank);
  MPI_Win_allocate_shared(4 << 20, sizeof(int), MPI_INFO_NULL, MPI_COMM_WORLD, &own, &window);
  MPI_Win_shared_query(window, 1 - rank, &size, &unit, &other);
  MPI_Win_fence(0, window);
  *own = 41 + rank;
  MPI_Win_fence(0, window);
  if (rank == 0) printf("%d\n", *other);
  MPI_Win_free(&window);
  return MPI_Finalize();
}
